"""L1 penalties, against scikit-learn on its bundled data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model

import jaxqn


def squares(p, X, y):
    return 0.5 * jnp.mean((X @ p["w"] + p["b"] - y) ** 2)


def logistic(p, X, y):
    return jnp.sum(jnp.logaddexp(0, (1 - 2 * y) * (X @ p["w"] + p["b"])))


def fit(loss, X, y, l1, start=None, **options):
    start = start or {"w": np.zeros(X.shape[1], X.dtype), "b": np.zeros((), X.dtype)}
    return jaxqn.minimize(loss, start, (X, y), method=jaxqn.OWLQN({"w": l1, "b": 0}), **options)


def lasso(X, y, alpha, **options):
    return linear_model.Lasso(alpha, tol=1e-14, max_iter=10**6, **options).fit(X, y)


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.slow
def test_a_lasso_path_under_vmap(scaled):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=scaled)
    alphas = np.geomspace(1e-3, 3, 9) * (1 if scaled else 200)
    path = jax.vmap(lambda alpha: fit(squares, X, y, alpha))(alphas)
    assert path.success.all()
    for k, alpha in enumerate(alphas):
        exact = lasso(X, y, alpha)
        assert_array_equal(path.x["w"][k] == 0, exact.coef_ == 0)
        assert_allclose(path.x["w"][k], exact.coef_, rtol=1e-6)
        assert_allclose(path.x["b"][k], exact.intercept_, rtol=1e-6)


@pytest.mark.slow
def test_a_path_with_warm_starts_in_float32():
    X, y = datasets.load_diabetes(return_X_y=True)
    result = None
    for alpha in (1.0, 0.5, 0.1):
        data = X.astype("float32"), y.astype("float32")
        result = fit(squares, *data, alpha, result and result.x, warm_start=result)
        assert result.success
        assert_allclose(result.x["w"], lasso(X, y, alpha).coef_, rtol=2e-3)


@pytest.mark.slow
def test_with_bounds_it_is_the_positive_lasso():
    X, y = datasets.load_diabetes(return_X_y=True)
    result = fit(squares, X, y, 0.1, lower={"w": 0, "b": None})
    assert_allclose(result.x["w"], lasso(X, y, 0.1, positive=True).coef_, rtol=1e-6)


@pytest.mark.parametrize("scaled", [True, False])
def test_l1_logistic_regression(scaled):
    X, y = datasets.load_wine(return_X_y=True)
    X, y = (X - X.mean(0)) / X.std(0) if scaled else X, (y == 1).astype(float)
    # A column of ones stands in for the intercept, and is penalised like the rest.
    X = np.column_stack([X, np.ones(len(X))])
    model = linear_model.LogisticRegression(
        l1_ratio=1, tol=1e-10, max_iter=10**5, fit_intercept=False
    )
    # scikit-learn 1.10 replaces C by its inverse, and retires liblinear.
    strength = (
        {"alpha": 2.0, "solver": "newton-cd-gram"}
        if "alpha" in model.get_params()
        else {"C": 0.5, "solver": "liblinear"}
    )
    exact = model.set_params(**strength).fit(X, y)
    fun = lambda w: logistic({"w": w, "b": 0}, X, y)
    result = jaxqn.minimize(fun, np.zeros(14), method=jaxqn.OWLQN(2.0))
    assert result.success
    assert_array_equal(result.x == 0, exact.coef_[0] == 0)
    assert_allclose(result.x, exact.coef_[0], atol=1e-5)
    assert_allclose(result.fun, fun(result.x) + 2 * np.abs(result.x).sum())


def test_bad_penalties():
    solve = lambda l1: jaxqn.minimize(jnp.cosh, 1.0, method=jaxqn.OWLQN(l1), gtol=1e-8)
    with pytest.raises(ValueError, match="`l1`"):
        solve(-1.0)
    assert jax.vmap(solve)(np.array([1.0, -1.0])).status.tolist() == [
        0,
        jaxqn.Status.INVALID_PENALTY,
    ]
