"""Bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.problems import bowl, rosenbrock

both_methods = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])


def _misfit(x, A, b):
    return 0.5 * jnp.sum((A @ x - b) ** 2)


@both_methods
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_bounded_least_squares_agrees_with_an_active_set_solver(method, dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20, 12)).astype(dtype), rng.normal(size=(30, 20)).astype(dtype)
    lower = np.where(rng.random((30, 12)) < 0.2, -np.inf, -rng.random((30, 12)) / 3).astype(dtype)
    upper = np.where(rng.random((30, 12)) < 0.2, np.inf, rng.random((30, 12)) / 3).astype(dtype)
    solve = lambda A, b, lower, upper: jaxqn.minimize(
        _misfit, np.ones(12, dtype), (A, b), lower=lower, upper=upper, method=method
    )
    result = jax.vmap(solve)(A, b, lower, upper)
    assert result.success.all()
    for k in range(30):
        box = lower[k].astype(float), upper[k].astype(float)
        exact = scipy.optimize.lsq_linear(A[k].astype(float), b[k], box, "bvls", 1e-14)
        assert_allclose(result.x[k], exact.x, atol=300 * np.finfo(dtype).eps)
        assert_array_equal(result.active[k], exact.active_mask)
    assert_array_equal(result.x[result.active < 0], lower[result.active < 0])
    assert_array_equal(result.x[result.active > 0], upper[result.active > 0])


@both_methods
def test_never_evaluates_outside(method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    lower, upper = np.array([0.1, -0.3, 0.7, -np.inf]), np.array([0.7, 0.3, 0.7, 0.1])
    for start in np.random.default_rng(0).normal(0, 3, (10, 4)):
        result = jaxqn.minimize(fun, start, lower=lower, upper=upper, method=method)
        assert result.success and result.x[2] == 0.7
    jax.effects_barrier()
    assert (np.array(seen) >= lower).all() and (np.array(seen) <= upper).all()


_EDGES = [
    (lambda x: x[0] - 1e-3 * x[1], [0, 50]),
    (lambda x: jnp.sum(300 * x - 270 * jnp.log(x)), [0.9, 0.9]),
    (lambda x: jnp.sum(x * jnp.log(x) + 8 * x), [np.exp(-9)] * 2),
    (lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, [0, 2]),
    (lambda x: jnp.sum(x**1.5 + jnp.array([1, -1.5]) * x), [0, 1]),
]


def _edge(x, which):
    return jax.lax.switch(which, [fun for fun, _ in _EDGES], x)


@both_methods
@pytest.mark.slow
def test_linear_and_singular_objectives(method):
    for which, (_, answer) in enumerate(_EDGES):
        options = {"lower": 0, "upper": 50, "method": method}
        result = jaxqn.minimize(_edge, np.array([3.0, 70.0]), (np.int32(which),), **options)
        assert result.success, which
        assert_allclose(result.x, answer, rtol=1e-9)
    open_ended = jaxqn.minimize(
        _edge, np.ones(2), (np.int32(0),), lower=0, upper=np.inf, method=method
    )
    assert open_ended.status == Status.UNBOUNDED


def test_bounds_as_a_pytree_prefix():
    start = {"a": [0.0, 0.0], "b": {"c": np.zeros((2, 2), "float32"), "d": 0j}}
    fun = lambda x: sum(jnp.sum(jnp.abs(leaf - 1) ** 2) for leaf in jax.tree.leaves(x))
    upper = {"a": np.array([0.5, 2]), "b": {"c": [0.1, None], "d": None}}
    result = jaxqn.minimize(fun, start, lower={"a": -1, "b": None}, upper=upper)
    assert result.success and result.x["a"][0] == 0.5
    assert_array_equal(result.x["b"]["c"][:, 0], np.float32(0.1))
    assert_array_equal(result.active["b"]["c"], [[1, 0], [1, 0]])
    assert_allclose(result.x["b"]["d"], 1, atol=1e-5)


def test_history_and_warm_starts():
    options = {"upper": 0.5, "method": "lbfgs", "gtol": 1e-8, "history": "x"}
    first = jaxqn.minimize(rosenbrock, np.zeros(5), **options)
    assert np.nanmax(first.history.x) == 0.5
    assert first.history.gradient_norm[first.nit] <= 1e-8 < np.abs(first.jac).max()
    again = jaxqn.minimize(rosenbrock, first.x, warm_start=first, **{**options, "upper": 0.51})
    assert again.success and again.nit < first.nit


@pytest.mark.parametrize(
    ("x0", "bounds", "named"),
    [
        (np.zeros((2, 2)), {"lower": [[0, 0], [2, 0]], "upper": 1}, r"x\[1, 0\]"),
        ({"w": np.zeros(2)}, {"upper": {"w": [1, np.nan]}}, r"x\['w'\]\[1\]"),
        (0.0, {"lower": np.inf}, "no room for x"),
        (np.zeros(3), {"lower": np.zeros(2)}, "`lower`"),
        ({"w": 0.0}, {"upper": {"v": 1}}, "`upper`"),
        (np.zeros(3), {"upper": "one"}, "`upper`"),
        ({"z": 1j}, {"lower": 0}, r"x\['z'\], which is complex"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, named):
    with pytest.raises(ValueError, match=named):
        jaxqn.minimize(lambda x: 0.0, x0, **bounds)


def test_bad_traced_bounds_fail_alone():
    solve = lambda lower: jaxqn.minimize(bowl, np.zeros(2), (0.0,), lower=lower, upper=1, gtol=1e-8)
    result = jax.vmap(solve)(np.array([0.5, 2.0, np.nan]))
    assert result.status.tolist() == [Status.CONVERGED, *[Status.INVALID_BOUNDS] * 2]
    assert_array_equal(result.x[0], 0.5)
