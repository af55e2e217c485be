"""Unusual inputs that must work, and mistakes that must be told in a few words."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqn

X = np.linspace(0, 4, 3000)
Y = 10 + 0.5 * X + np.random.default_rng(0).normal(0, 0.1, X.size)


@pytest.mark.parametrize("y", [Y > 11, Y.astype("float16")], ids=["boolean", "float16"])
def test_narrow_observations_fit_as_their_floats_do(y, float32):
    fit, (terms, covariance) = (
        jaxqn.curve_fit(jnp.polyval, [1, 1], X, y),
        np.polyfit(X, y * np.ones(1), 1, cov=True),
    )
    assert_allclose(fit.x, terms, rtol=1e-4)
    assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_the_missing_value_of_pandas_and_an_empty_leaf():
    model = lambda p, x: p["slope"] * x + np.zeros((4, 0)) @ p["none"]
    for y in ([2, pd.NA, 6.5, 7.625], np.array([2, pd.NA, 6.5, 7.625])):
        start = {"slope": 1, "none": np.zeros(0)}
        fit = jaxqn.curve_fit(model, start, [1, 2, 3, 4], y, nan_policy="omit")
        assert_allclose(fit.x["slope"], 2)
        assert fit.dof == 2 and "slope" in repr(fit) and len(fit.to_frame())


def test_dotted_names_in_bounds():
    start = {"peak": {"height": 0.0, "width": 0.0}, "a.b": 0.0}
    fun = lambda p: (p["peak"]["height"] - 2) ** 2 + p["peak"]["width"] ** 2 + p["a.b"] ** 2
    bounds = {"lower": {"peak.width": 3, "a.b": 4}, "upper": {"peak.height": 1}}
    assert jaxqn.minimize(fun, start, gtol=1e-9, **bounds).x == {
        "peak": {"height": 1, "width": 3},
        "a.b": 4,
    }
    with pytest.raises(ValueError, match="hight"):
        jaxqn.minimize(fun, start, lower={"peak.hight": 0})


@pytest.mark.parametrize("name", ["p0", "xdata", "sigma"])
def test_a_forgotten_mapped(name):
    given = {"p0": np.ones(2), "xdata": X[:9], "sigma": np.ones(9)}
    given[name] = np.stack([given[name]] * 5)
    line = lambda p, x: p[0] + p[1] * x
    with pytest.raises((TypeError, ValueError), match=rf"mapped=\('{name}',\)") as caught:
        jaxqn.curve_fit_batch(line, ydata=np.ones((5, 9)), **given)
    assert len(str(caught.value)) < 330


def test_an_unknown_option():
    with pytest.raises(TypeError, match=r"no option `max_iter`\. Did you mean `maxiter`"):
        jaxqn.curve_fit(jnp.polyval, [1, 1], X, Y, max_iter=9)
    with pytest.raises(TypeError, match=r"no option `verbose`.*gtol"):
        jaxqn.minimize_batch(jnp.square, np.ones(3), verbose=True)


def test_a_jacobian_too_large_for_any_memory_leaves_a_fit_without_error_bars():
    ones = np.ones(200_000)
    fit = jaxqn.curve_fit(jnp.multiply, ones, ones, 2 * ones, method="lbfgs", gtol=1e-6)
    assert fit.success and np.allclose(fit.x, 2) and "too large for the memory" in fit.message
