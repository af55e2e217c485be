"""`likelihood_fit` and robust errors, beside closed forms and statsmodels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxqn
from bench import inference

RNG = np.random.default_rng(0)
SAMPLES, START, POSITIVE = RNG.normal(2, 3, (3, 40)), [0, 1], {"lower": [-np.inf, 1e-3]}
X = np.column_stack([np.ones(40), np.linspace(0, 4, 40)])
Y, GROUPS = X @ [1, 2] + X[:, 1] * SAMPLES[0] / 5, np.repeat(list("abcdefgh"), 5)


def normal(p, sample):
    return -jax.scipy.stats.norm.logpdf(sample, p[0], p[1])


def linear(w, X):
    return X @ w


def test_a_normal_sample():
    fit, spread = jaxqn.likelihood_fit(normal, START, (SAMPLES[0],), **POSITIVE), SAMPLES[0].std()
    assert_allclose(fit.x, [SAMPLES[0].mean(), spread])
    assert_allclose(fit.standard_errors, spread / np.sqrt([40, 80]))
    twice = 40 * (1 + np.log(2 * np.pi * spread**2))
    assert_allclose([fit.aic, fit.bic, fit.dof], [twice + 4, twice + 2 * np.log(40), 38])
    assert_allclose(fit.multiplier(), 1.959964)
    assert "log-likelihood" in repr(fit) and "χ²" not in repr(fit) and "aic" in fit.to_frame()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)

    high = fit.profile_intervals(normal, args=(SAMPLES[0],))[1]
    assert_allclose(high[0] - fit.x[0], spread * np.sqrt(np.expm1(1.959964**2 / 40)), rtol=1e-4)
    with pytest.raises(ValueError, match="do not give this fit's value"):
        fit.profile_intervals(normal, args=(SAMPLES[1],))


def test_robust_errors_of_a_normal_sample_follow_its_moments():
    fit = jaxqn.likelihood_fit(normal, START, (SAMPLES[0],), errors="robust", **POSITIVE)
    excess = scipy.stats.kurtosis(SAMPLES[0])
    assert_allclose(fit.standard_errors, fit.x[1] * np.sqrt([1 / 40, (2 + excess) / 160]))
    assert_allclose(fit.derive(lambda p: p)[1], fit.standard_errors)


@pytest.mark.slow
def test_softmax_weights_are_determined_where_their_logits_are_not(float32):
    counts = np.array([12.0, 30, 58])
    fit = jaxqn.likelihood_fit(lambda z: -counts @ jax.nn.log_softmax(z), np.zeros(3))
    shares, errors = fit.derive(jax.nn.softmax)
    assert np.isinf(fit.standard_errors).all() and np.isinf(fit.derive(jnp.sum)[1])
    assert_allclose(errors, np.sqrt(shares * (1 - shares) / 100), rtol=1e-3)
    assert fit.aic == pytest.approx(2 * fit.result.fun + 4) and np.isnan(fit.bic)


@pytest.mark.slow
def test_a_batch_with_its_own_groups_and_a_bad_row():
    rows, groups = np.vstack([SAMPLES, np.full(40, np.nan)]), RNG.integers(0, 9, (4, 40))
    options = POSITIVE | {"errors": "robust"}
    axes = None, 0, {"groups": 0}
    fits = jaxqn.likelihood_fit(normal, START, (rows,), groups=groups, in_axes=axes, **options)
    one = jaxqn.likelihood_fit(normal, START, (rows[1],), groups=groups[1], **options)
    assert fits.success.tolist() == [True, True, True, False]
    assert_allclose(fits[1].covariance, one.covariance, rtol=1e-6)


@pytest.mark.slow
def test_its_errors_have_derivatives():
    error = lambda k: jaxqn.likelihood_fit(normal, START, (k * SAMPLES[0],), **POSITIVE)
    slope = jax.jit(jax.grad(lambda k: error(k).standard_errors[0]))(2.0)
    assert_allclose(slope, SAMPLES[0].std() / 40**0.5)


@pytest.mark.slow
def test_aux_a_fixed_parameter_and_no_errors():
    with_aux = lambda p, sample: (normal(p, sample), p[0])
    given = with_aux, [0, 3], (SAMPLES[0],)
    fit = jaxqn.likelihood_fit(*given, has_aux=True, fixed=[False, True])
    assert_allclose([*fit.standard_errors, fit.result.aux], [3 / 40**0.5, 0, SAMPLES[0].mean()])
    bare = jaxqn.likelihood_fit(*given, has_aux=True, fixed=[False, True], errors=None)
    assert bare.covariance is None and bare.aic == fit.aic


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["HC1", "clustered"])
def test_robust_errors_of_a_curve(groups):
    fit = jaxqn.curve_fit(linear, [0, 0], X, Y, errors="robust", groups=groups)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(40) // 5}}
    peer = sm.OLS(Y, X).fit(use_t=True, **({"cov_type": "HC1"} if groups is None else kind))
    assert_allclose(fit.covariance, peer.cov_params())
    assert_allclose(np.transpose(fit.confidence_intervals()), peer.conf_int())
    assert "robust" in repr(fit)


@pytest.mark.slow
def test_clusters_in_a_batch_with_gaps_and_in_data_sets():
    options = {"errors": "robust", "nan_policy": "omit"}
    rows = np.stack([Y, np.where(np.arange(40) < 7, np.nan, Y)])
    fits = jaxqn.curve_fit_batch(linear, [0, 0], X, rows, groups=GROUPS, **options)
    for k, kept in enumerate([slice(None), slice(7, None)]):
        clusters = {"groups": np.unique(GROUPS[kept], return_inverse=True)[1]}
        peer = sm.OLS(Y[kept], X[kept]).fit(cov_type="cluster", cov_kwds=clusters)
        assert_allclose(fits.covariance[k], peer.cov_params())
    halves = lambda a: {"odd": a[1::2], "even": a[::2]}
    model = lambda w, X: {name: linear(w, part) for name, part in X.items()}
    fit = jaxqn.curve_fit(model, [0, 0], halves(X), halves(Y), groups=halves(GROUPS), **options)
    assert_allclose(fit.covariance, fits.covariance[0])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "poisson"])
def test_the_sandwich_of_another_loss_is_that_of_its_likelihood(loss):
    y, model = np.round(np.abs(Y)), lambda w, X: jnp.exp(X @ w)
    fit = jaxqn.curve_fit(
        linear if loss == "huber" else model, [0, 0], X, y, loss=loss, errors="robust"
    )
    size = lambda w: jnp.abs(X @ w - y)
    terms = {
        "huber": lambda w: jnp.where(size(w) <= 1, size(w) ** 2, 2 * size(w) - 1),
        "poisson": lambda w: model(w, X) - y * (X @ w),
    }[loss]
    bread, scores = (
        np.linalg.inv(jax.hessian(lambda w: terms(w).sum())(fit.x)),
        jax.jacfwd(terms)(fit.x),
    )
    assert_allclose(fit.covariance, bread @ scores.T @ scores @ bread * 40 / 38)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": GROUPS}, "Add `errors='robust'`"),
        ({"errors": "robust", "groups": GROUPS[1:]}, "a label for each observation"),
        ({"errors": "robust", "groups": np.zeros(40)}, "two clusters"),
        ({"errors": "robust", "groups": [None, *GROUPS[1:]]}, "missing labels"),
        ({"errors": "robust", "groups": np.r_[np.nan, 1:40]}, "missing labels"),
        ({"errors": "HC3"}, "`errors` must be one of"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.curve_fit(linear, [0, 0], X, Y, **options)
    with pytest.raises(ValueError, match=words):
        jaxqn.likelihood_fit(normal, START, (SAMPLES[0],), **options)


def test_robust_errors_need_the_terms():
    with pytest.raises(ValueError, match="a term for each observation"):
        jaxqn.likelihood_fit(lambda p: p**2, 1.0, errors="robust")


@pytest.mark.slow
@pytest.mark.parametrize("name", inference.REGRESSIONS)
def test_the_data_sets_of_statsmodels(name):
    assert max(inference.gaps_to_statsmodels(name).values()) < 1e-5
