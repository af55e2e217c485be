"""Robust losses against SciPy and statsmodels, and counts against a Poisson regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxqn
from bench import error_bars

X = np.linspace(0, 3, 40)
COUNTS = np.random.default_rng(0).poisson(np.exp(1.5 - X))


def growth(p, x):
    return jnp.exp(p[0] + p[1] * x)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_estimates_are_scipys(loss):
    assert error_bars.robust_gap(loss, range(3)) < 1e-5


def test_robust_errors_are_hubers():
    y = 1 + 2 * X + np.random.default_rng(1).standard_t(2, 40)
    exact = sm.RLM(y, sm.add_constant(X), sm.robust.norms.HuberT(1.3)).fit(tol=1e-14, maxiter=500)
    fit = jaxqn.curve_fit(jnp.polyval, [0, 0], X, y, loss="huber", f_scale=1.3 * exact.scale)
    assert_allclose(fit.x[::-1], exact.params, rtol=1e-6)
    assert_allclose(fit.standard_errors[::-1], exact.bse, rtol=1e-5)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_an_f_scale_far_below_the_noise_gives_no_error_bar(loss):
    y = 1e3 * (1 + 2 * X + np.random.default_rng(1).normal(size=40))
    fit = jaxqn.curve_fit(jnp.polyval, [0, 0], X, y, loss=loss)
    assert fit.success and np.isnan(fit.standard_errors).all() and "`f_scale`" in repr(fit)


@pytest.mark.parametrize("x64", [True, False])
def test_counts_with_zeros(x64):
    exact = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-13)
    with jax.enable_x64(x64):
        fit = jaxqn.curve_fit(growth, [0, 0], X, COUNTS, loss="poisson")
        ends = np.transpose(fit.confidence_intervals())
    assert fit.success and (COUNTS == 0).sum() > 5 and "deviance" in repr(fit)
    rtol = 1e-6 if x64 else 1e-3
    assert_allclose(fit.x, exact.params, rtol)
    assert_allclose(fit.covariance, exact.cov_params(), rtol)
    assert_allclose(fit.chi_square, exact.deviance, rtol)
    assert_allclose(ends, exact.conf_int(), 3 * rtol)


@pytest.mark.slow
def test_the_derivative_of_a_rate_by_its_counts():
    rate = lambda counts: jaxqn.curve_fit(lambda p, x: p * x, 1, X + 1, counts, loss="poisson").x
    assert_allclose(jax.grad(rate)(COUNTS + 1.0), 1 / np.sum(X + 1))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"loss": "l1"}, "`loss`.*soft_l1"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale`"),
        ({"loss": "poisson", "sigma": 1}, "`sigma`"),
        ({"loss": "poisson", "ydata": COUNTS - 1}, "`ydata`"),
    ],
)
def test_bad_input(change, named):
    with pytest.raises(ValueError, match=named):
        jaxqn.curve_fit(**{"model": growth, "p0": [0, 0], "xdata": X, "ydata": COUNTS, **change})
