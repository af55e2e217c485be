"""The drop-ins for SciPy and `jax.scipy`."""

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import jaxqn
from jaxqn.scipy import minimize
from tests.problems import VALLEY_START as START
from tests.problems import rosenbrock

both_methods = pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])


@both_methods
@pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs", rosen_der, True])
def test_numpy_objectives_with_side_effects_in_float64(method, jac, float32):
    calls = []

    def fun(x):
        assert type(x) is np.ndarray and not jax.config.jax_enable_x64
        calls.append(x)
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    ours = minimize(fun, START, method=method, jac=jac)
    assert ours.success and ours.x.dtype == np.float64 and ours.nfev == len(calls)
    assert set(ours) == set(scipy.optimize.minimize(fun, START, method=method, jac=jac))
    assert_allclose(ours.x, 1, atol=1e-3)


def test_jax_objectives_are_differentiated_in_float64(float32):
    result = minimize(rosenbrock, START, tol=1e-11)
    assert result.success and not jax.config.jax_enable_x64
    assert_allclose(result.x, 1, atol=1e-11)
    untraceable = lambda x: jnp.sum((x - 2) ** 2) + 0 * float(x[0])
    assert_allclose(minimize(untraceable, START).x, 2, atol=1e-6)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_differences_stay_within_the_bounds(jac):
    def fun(x):
        assert x[0] <= 0.5 and x[2] == 1
        return rosen(x)

    bounds = [(None, 0.5), (-np.inf, None), (1, 1)]
    ours, theirs = (
        solve(fun, [3, 0, 0], jac=jac, bounds=bounds)
        for solve in (minimize, scipy.optimize.minimize)
    )
    assert ours.success and np.isnan(ours.jac[2]) and ours.hess_inv is None
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert minimize(rosen, START, bounds=scipy.optimize.Bounds(1, 1)).fun == 0


@both_methods
def test_callbacks_and_statuses(method):
    def halt(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    seen, solve = [], lambda **more: minimize(rosen, START, method=method, jac=rosen_der, **more)
    assert solve(callback=seen.append).nit == len(seen)
    assert (solve(callback=halt).status, solve(callback=halt).nit) == (99, 1)
    limited = solve(options={"maxiter": 3})
    assert (limited.status, limited.success, limited.nit) == (1, False, 3)
    assert minimize(lambda x: np.nan, START, method=method).status == (3 if method == "BFGS" else 2)
    assert not minimize(np.sum, START, jac=np.ones_like, method=method).success


def test_as_a_method_of_scipy_and_in_basinhopping():
    result = scipy.optimize.minimize(
        lambda x: (rosen(x), rosen_der(x)), START, jac=True, method=minimize, tol=1e-10
    )
    assert_allclose(result.x, 1, atol=1e-9)
    bumpy = lambda x: x[0] ** 2 - 3 * np.cos(5 * x[0])
    settings = {"method": minimize, "bounds": [(-4, 4)]}
    hopped = scipy.optimize.basinhopping(
        bumpy, 3.0, 30, stepsize=1.5, minimizer_kwargs=settings, rng=0
    )
    assert abs(hopped.fun + 3) < 1e-8


def test_refusals_and_warnings():
    with pytest.raises(ValueError, match="`constraints`"):
        minimize(rosen, START, method="BFGS", constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="Nelder-Mead"):
        minimize(rosen, START, method="Nelder-Mead")
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxcor"):
        minimize(rosen, START, options={"maxcor": 3})
    with pytest.warns(RuntimeWarning, match="bounds"):
        minimize(rosen, START, method="bfgs", bounds=[(0, 1)])


def test_jax_scipy_has_the_same_result():
    ours, theirs = (
        jax.jit(lambda x, module=module: module.minimize(rosenbrock, x, method="BFGS"))(np.zeros(3))
        for module in (jaxqn.jax_scipy, jax.scipy.optimize)
    )
    assert type(ours) is type(theirs) and ours.success and ours.status == 0
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    assert_allclose(ours.x, 1, atol=1e-4)


def test_jax_scipy_options():
    solve = lambda **more: jaxqn.jax_scipy.minimize(rosenbrock, START, **more)
    assert solve(method="bfgs", options={"maxiter": 2}).status == 1
    assert np.abs(solve(method="bfgs", tol=1e-9, options={"norm": 1}).jac).sum() <= 1e-9
    limited = solve(method="l-bfgs-experimental-do-not-rely-on-this", options={"maxgrad": 5})
    assert limited.status == 3 and limited.hess_inv is None
    with pytest.raises(TypeError, match="maxcor"):
        solve(method="bfgs", options={"maxcor": 2})
    with pytest.raises(ValueError, match="`method`"):
        solve(method="cg")


@both_methods
@pytest.mark.parametrize("jac", [None, "2-point", "3-point"])
@pytest.mark.parametrize("wrap", [lambda v: v, float], ids=["float32", "hidden in a float"])
def test_differences_suit_a_function_in_float32(method, jac, wrap):
    fun = lambda x: wrap(np.float32(1 + np.sum((x - [2, 0.5]) ** 2)))
    result = minimize(fun, START, method=method, jac=jac)
    assert_allclose(result.x, [2, 0.5], atol=2e-3)
    assert result.x.dtype == np.float64


@both_methods
def test_a_model_that_cannot_take_float64(method, float32):
    kernel = jnp.ones((1, 1, 2))
    loss = lambda x: jnp.sum((jax.lax.conv(x[None, None], kernel, (1,), "SAME") - 1) ** 2)
    for fun, jac in ((loss, None), (loss, jax.grad(loss)), (jax.value_and_grad(loss), True)):
        assert_allclose(minimize(fun, START, jac=jac, method=method).x, [0, 1], atol=1e-3)


@both_methods
def test_differences_take_over_where_autodiff_fails(method, float32):
    with_a_tip = lambda x: jnp.sum((x - 2) ** 2) + jnp.linalg.norm(x) / 2**0.5
    by_entry = lambda x: jnp.asarray(sum((entry - 1.75) ** 2 for entry in x.flat))
    halve = lambda x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] / 2), (0, x))[1]
    for fun in (with_a_tip, by_entry, lambda x: jnp.sum(halve(x - 1.75) ** 2)):
        result = minimize(fun, [0, 0], method=method)
        assert result.success
        assert_allclose(result.x, 1.75, atol=1e-4)


def test_empty_constraints_are_none():
    for empty in ({}, [], None):
        assert jaxqn.scipy.minimize(
            lambda x: np.sum((x - 2) ** 2), [0.0], constraints=empty
        ).success
