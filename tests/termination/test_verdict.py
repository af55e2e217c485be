"""The verdict is true: at any scale, in float32, and on inputs that have fooled other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Status
from jaxqn.arrays.ops import LONG
from tests.problems import (
    VALLEY_START,
    both_precisions,
    bowl,
    quadratic,
    random_quadratic,
    rosenbrock,
)

both_methods = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])


@both_methods
@both_precisions
@pytest.mark.sampled
def test_units_change_neither_answer_nor_verdict(method, dtype):
    fun = lambda z, units, factor: factor * (1 + rosenbrock(z / units))
    rng = np.random.default_rng(0)
    for start in ([-1.2, 1.0, 0.5], [0.0, 0.0, 0.0]):
        for factor in (1e-9, 1.0, 1e9):
            for units in (np.ones(3), [1e6, 1, 1], [1, 1e-6, 1], 10 ** rng.uniform(-4, 4, 3)):
                args = np.asarray(units, dtype), np.asarray(factor, dtype)
                result = jaxqn.minimize(
                    fun, np.asarray(start, dtype) * args[0], args, method=method
                )
                assert result.success, (start, factor, units)
                assert_allclose(result.x / args[0], 1, rtol=np.finfo(dtype).eps ** 0.5 * 10)


@both_methods
@both_precisions
@pytest.mark.sampled
def test_awkward_starts(method, dtype):
    centre = np.array([3.0, 0.0, -2.0], dtype)
    for start in ([1e-30, 1, 1], [3, 0, -2], [3, 1e-20, -2], [30, -30, 30], [1e-8] * 3):
        result = jaxqn.minimize(bowl, np.array(start, dtype), (centre,), method=method)
        assert result.success, start
        assert_allclose(result.x, centre, atol=1e3 * np.finfo(dtype).eps)


@both_methods
def test_gtol_is_exact(method):
    Q, b = (part.astype("float32") for part in random_quadratic(6))
    seen = set()
    for gtol in (1e-1, 1e-3, 1e-5, 1e-12):
        result = jaxqn.minimize(quadratic, 0 * b, (Q, b), method=method, gtol=gtol)
        assert result.success == (float(np.abs(result.jac).max()) <= gtol)
        seen.add(int(result.status))
    assert seen == {Status.CONVERGED, Status.PRECISION_LIMIT}
    assert_allclose(result.x, np.linalg.solve(Q, b), atol=1e-5)


@both_methods
def test_float32_likelihood_whose_value_goes_flat_early(method, float32):
    sample = np.random.default_rng(2).normal(5, 2, 5000).astype("float32")
    fun = lambda p: jnp.sum(p[1] + 0.5 * ((sample - p[0]) / jnp.exp(p[1])) ** 2)
    result = jaxqn.minimize(fun, jnp.ones(2), method=method)
    assert result.success and result.x.dtype == result.fun.dtype == np.float32
    assert_allclose(result.x, [sample.mean(), np.log(sample.std())], rtol=2e-5)


def test_float64_constants_do_not_widen_a_float32_start():
    result = jaxqn.minimize(bowl, np.zeros(2, "float32"), (np.array([0.1, 0.7]),))
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, [0.1, 0.7], rtol=1e-6)


_SHAPES = [
    (lambda x: (x[0] - 1) ** 2 - 3 * x[1], Status.UNBOUNDED),
    (lambda x: jnp.sum(x), Status.UNBOUNDED),
    (lambda x: -jnp.sum(x**2), Status.UNBOUNDED),
    (lambda x: -jnp.sum(jnp.exp(x)), Status.UNBOUNDED),
    (lambda x: -jnp.sum(jnp.log(x)), Status.UNBOUNDED),
    (lambda x: jnp.sum(jnp.logaddexp(0, -x)), Status.UNBOUNDED),
    (lambda x: jnp.sum(jnp.sqrt(x)), Status.NONFINITE_REGION),
    (lambda x: jnp.where(x[0] > 0, jnp.sum((x + 1) ** 2), jnp.inf), Status.NONFINITE_REGION),
    (lambda x: jnp.sum(jnp.log(-x)), Status.NONFINITE_START),
    (lambda x: jnp.where(x[0] < 0, jnp.sum(x**2), jnp.inf), Status.NONFINITE_START),
    (lambda x: jnp.sqrt(0.75 - x[0]) + x[1], Status.NONFINITE_START),
    (lambda x: jnp.sum(x - jnp.array([1e-3, 40], x.dtype) * jnp.log(x)), Status.CONVERGED),
    (lambda x: jnp.sum(x**4), Status.CONVERGED),
    (lambda x: (x[0] + x[1] - 1) ** 2, Status.CONVERGED),
    (lambda x: 1e8 + (x[0] - 3) ** 2, Status.CONVERGED),
]


def _shape(x, which):
    return jax.lax.switch(which, [fun for fun, _ in _SHAPES], x)


@both_methods
@both_precisions
def test_each_ending_has_its_status(method, dtype):
    start = np.array([0.75, 1.5], dtype)
    for which, (fun, expected) in enumerate(_SHAPES):
        result = jaxqn.minimize(_shape, start, (np.int32(which),), method=method)
        assert Status(int(result.status)) == expected, which
        assert result.success == (expected == Status.CONVERGED)
        assert expected == Status.NONFINITE_START or result.fun <= fun(start)


@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_a_nan_or_infinite_start_is_no_success_even_if_the_value_ignores_it(gtol):
    for bad in (np.nan, np.inf):
        result = jaxqn.minimize(_first_squared, np.array([0.0, bad]), gtol=gtol)
        assert result.status == Status.NONFINITE_START


def _first_squared(x):
    return x[0] ** 2


@both_methods
def test_a_wrong_gradient_fails_without_going_uphill(method):
    fun = lambda x, sign, bias: rosenbrock(x)
    jac = lambda x, sign, bias: sign * jax.grad(rosenbrock)(x) + bias
    for args in ((-1.0, 0.0), (1.0, 5.0)):
        result = jaxqn.minimize(fun, VALLEY_START, args, jac=jac, method=method)
        assert result.status == Status.SEARCH_FAILED
        assert result.fun <= rosenbrock(VALLEY_START) * (1 + 1e-15)


def test_absurd_curvature_is_recovered_from():
    for h0 in (1e-200, 1e200):
        result = jaxqn.minimize(rosenbrock, VALLEY_START, method=jaxqn.BFGS(h0=h0))
        assert result.success
        assert_allclose(result.x, 1)


def test_a_sum_of_close_exponentials_is_followed_down_its_valley():
    t = np.linspace(0, 1.2, 24)
    model = lambda p: sum(p[k] * jnp.exp(-p[k + 1] * t) for k in (0, 2, 4))
    truth = np.array([0.2, 1.1, 0.9, 3.2, 1.4, 5.3])
    fun = lambda p: jnp.sum((model(p) - model(truth)) ** 2)
    result = jaxqn.minimize(fun, np.array([0.5, 0.7, 3, 4, 4, 6.5]))
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-7)


@pytest.mark.slow
def test_slow_progress_in_float32_is_not_taken_for_convergence():
    t = np.linspace(0, 1, 50)
    A, y = t[:, None] ** np.arange(8), np.sin(5 * t) + np.random.default_rng(1).normal(0, 0.01, 50)
    fun = lambda w, A, y: jnp.sum((A @ w - y) ** 2)
    args = A.astype("float32"), y.astype("float32")
    result = jaxqn.minimize(fun, np.zeros(8, "float32"), args, method="lbfgs")
    assert fun(result.x, A, y) < 1.005 * np.linalg.lstsq(A, y)[1][0]


@both_methods
@pytest.mark.slow
def test_reference_hard_inputs(method, shared):
    for case in shared("hard_inputs").CASES:
        lower, upper = case.bounds or (None, None)
        result = jaxqn.minimize(case.fun, case.x0(), method=method, lower=lower, upper=upper)
        assert result.success == (case.expect == "converged"), case.id
        if result.success:
            assert np.abs(result.x - np.asarray(case.x_star)).max() <= case.tol, case.id


@pytest.mark.slow
def test_nist_certified_values_in_any_units(nist_files):
    from bench import nist

    for score in nist.scores(seeds=(None, 1)):
        assert score.right == 54 and score.false == 0, score


def test_gtol_sees_every_entry_of_a_long_gradient():
    solve = lambda x0: jaxqn.minimize(lambda x: jnp.sum(x**2), x0, gtol=1e-6, maxiter=0).success
    assert solve(np.zeros(LONG))
    for entry in (0, 1, LONG - 1):
        assert not solve(np.eye(1, LONG, entry)[0])


@pytest.mark.parametrize("join", [jnp.add, jnp.multiply], ids=["the value", "the gradient too"])
def test_a_point_with_nan_on_both_sides_and_a_slope_is_no_minimum(join):
    result = jaxqn.minimize(lambda x: join(x, jnp.where(x == 1, 0.5, jnp.nan)), 1.0)
    assert result.status == jaxqn.Status.NONFINITE_REGION


def test_a_variable_at_zero_is_not_flat_where_the_value_is_a_staircase(float32):
    rastrigin = lambda x: jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x)) + 20
    result = jaxqn.minimize(rastrigin, jnp.array([0.2, 0.1]), lower=-5, upper=5)
    assert result.success and not result.flat.any()
