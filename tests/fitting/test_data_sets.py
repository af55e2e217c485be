"""Several data sets in one fit, against the fit of their concatenation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn

RNG = np.random.default_rng(0)
X = {"warm": np.linspace(0, 3, 12), "cold": np.linspace(0, 6, 20)}
Y = {
    k: h * np.exp(-0.5 * X[k]) + RNG.normal(0, 0.1, X[k].size)
    for k, h in zip(X, (4, 9), strict=True)
}
START = {"warm": 1.0, "cold": 1.0, "rate": 1.0}


def model(p, x):
    return {name: p[name] * jnp.exp(-p["rate"] * t) for name, t in x.items()}


def joined(x=X, y=Y, sigma=None, **options):
    curve = lambda p, _: jnp.concatenate([model(p, x)[name] for name in X])
    return jaxqn.curve_fit(curve, START, 0.0, np.hstack([y[k] for k in X]), sigma, **options)


def agree(fit, expected):
    assert fit.success and fit.dof == expected.dof
    np.testing.assert_allclose(jax.tree.leaves(fit.x), jax.tree.leaves(expected.x), rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)


def test_each_set_has_its_own_sigma_and_its_own_chi_square():
    matrix = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    fit = jaxqn.curve_fit(model, START, X, Y, {"warm": matrix, "cold": 0.2})
    agree(fit, joined(sigma=scipy.linalg.block_diag(matrix, 0.04 * np.eye(20))))
    cold = np.sum((model(fit.x, X)["cold"] - Y["cold"]) ** 2) / 0.04
    np.testing.assert_allclose(fit.chi_squares["cold"], cold)
    np.testing.assert_allclose(sum(fit.chi_squares.values()), fit.chi_square)
    assert f"χ² of 'cold'   {cold:.6g}" in repr(pickle.loads(pickle.dumps(fit)))


@pytest.mark.slow
def test_gaps_belong_to_their_own_set():
    x = {"warm": X["warm"], "cold": np.where(np.arange(20) == 0, np.nan, X["cold"])}
    y = {"warm": np.where(np.arange(12) == 5, np.nan, Y["warm"]), "cold": Y["cold"]}
    expected = joined(y=y | {"cold": Y["cold"] + 0 * x["cold"]}, nan_policy="omit")
    agree(jaxqn.curve_fit(model, START, x, y, nan_policy="omit"), expected)
    assert expected.dof == 27
    fit = jax.jit(lambda y: jaxqn.curve_fit(model, START, X, y))(y)
    assert "at observation [5] of 'warm'" in fit.message


@pytest.mark.slow
def test_a_batch_takes_data_sets():
    cubes = {name: np.stack([y, 2 * y]) for name, y in Y.items()}
    fits = jaxqn.curve_fit_batch(model, START, X, cubes)
    agree(jax.tree.map(lambda leaf: leaf[0], fits), joined())
    np.testing.assert_allclose(fits.chi_squares["warm"][1], 4 * fits.chi_squares["warm"][0])


@pytest.mark.slow
def test_profile_intervals_take_data_sets():
    low, high = (fit := jaxqn.curve_fit(model, START, X, Y)).profile_intervals(model, X, Y)
    wald = fit.confidence_intervals()
    np.testing.assert_allclose([low["rate"], high["rate"]], [end["rate"] for end in wald], 2e-3)


def test_the_plot_draws_each_set_with_its_own_curve():
    fit = jaxqn.curve_fit(model, START, X, Y)
    ax = jaxqn.plot.fit(model, fit, X, Y)
    curves = [line for line in ax.lines if len(line.get_xdata()) > 100]
    for name, line in zip(Y, curves, strict=True):
        t, height = line.get_data()
        np.testing.assert_allclose(height, model(fit.x, {name: t})[name])
        assert t.max() == X[name].max()
    assert {"warm", "cold"} <= {text.get_text() for text in ax.get_legend().get_texts()}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": lambda p, x: {"warm": x["warm"]}}, r"`model` gives the keys \['warm'\], but"),
        ({"model": lambda p, x: x["warm"]}, "`model` gives one array, but `ydata` has the keys"),
        ({"ydata": Y["warm"]}, "but `ydata` has one array"),
        ({"ydata": Y | {"cold": Y["warm"]}}, r"`ydata\['cold'\]` has shape \(12,\)"),
        ({"sigma": {"warm": 1.0}}, "`sigma` must be one number, or a dict with the keys"),
        ({"sigma": np.ones(32)}, "but it is an array"),
        ({"sigma": {"warm": 1, "cold": [1, 2]}}, r"`sigma\['cold'\]` has shape"),
        ({"ydata": {}}, "`ydata` must be an array, or a dict"),
    ],
)
def test_mismatches_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.curve_fit(**{"model": model, "p0": START, "xdata": X, "ydata": Y} | change)
