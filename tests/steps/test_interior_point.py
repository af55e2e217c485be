"""Solutions and verdicts with constraints. Most problems have one size, and so share a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint, Status

INF = np.inf


def solve(fun, x0, rows, low, high, lower=-INF, upper=INF, dtype=float, **options):
    """With two variables and two constraints."""
    spread = lambda value: np.broadcast_to(value, 2).astype(dtype)
    constraints = Constraint(rows, spread(low), spread(high))
    bounds = {"lower": spread(lower), "upper": spread(upper)}
    return jaxqn.minimize(fun, spread(x0), constraints=constraints, **bounds, **options)


square, total, ring = lambda x: x @ x, lambda x: x[0] + x[1], lambda x: [x @ x, x[0]]
UNIT_CIRCLE = ring, [1, -INF], [1, INF]
ROOT = 0.5**0.5
# The objective, the start, the constraints with their limits, any lower bounds, and the minimum.
MINIMA = {
    "linear": (
        lambda x: -3 * x[0] - 5 * x[1],
        0,
        lambda x: [2 * x[1], 3 * x[0] + 2 * x[1]],
        -INF,
        [12e6, 18e6],
        0,
        -36e6,
    ),
    "a face": (lambda x: -total(x), 0, lambda x: [total(x), x[0]], -INF, [1, 9], 0, -1),
    "from the maximum": (total, ROOT, *UNIT_CIRCLE, -INF, -2 * ROOT),
    "from a symmetric point": (lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 1], *UNIT_CIRCLE, -INF, 1),
    "no gradient at the start": (lambda x: x[0] * x[1], 0, *UNIT_CIRCLE, -INF, -0.5),
    "a saddle of the Lagrangian": (
        lambda x: x[0] * x[1],
        0,
        lambda x: [x[0] - x[1], x[0]],
        [0, -INF],
        [0, INF],
        -INF,
        0,
    ),
    "redundant": (square, [5, 1], lambda x: [total(x), 3 * total(x)], [1, 3], [1, 3], -INF, 0.5),
    "no interior": (square, [3, 1], lambda x: [total(x), total(x)], [1, -INF], [INF, 1], -INF, 0.5),
    "weakly active": (square, [1, 2], lambda x: [total(x), x[0]], [0, -9], INF, -INF, 0),
    "concave from a limit": (lambda x: x[1] ** 2 - x[0] ** 2, 0, lambda x: x, -1, [0, 1], -INF, -1),
    "past an inflection": (lambda x: x[0] ** 3 + x[1] ** 2, 1, lambda x: x, -2, INF, -INF, -8),
    "near a bound": (
        lambda x: square(x / jnp.array([1e-7, 1], x.dtype) - 1),
        [1, 0.5],
        ring,
        -INF,
        4,
        0,
        0,
    ),
    "a far start": (lambda x: square(x - 2), [1e5, -3e5], ring, -INF, 1, -INF, (8**0.5 - 1) ** 2),
    "a far limit": (square, 1, lambda x: [total(x), x[0]], [1e7, -INF], INF, -INF, 5e13),
    "no objective": (lambda x: 0 * x[0], [3, 1], ring, [1, 0.9], [1, INF], -INF, 0),
}
FAILURES = {
    "two half-planes": (
        square,
        0,
        lambda x: [total(x), total(x)],
        [2, -INF],
        [INF, 1],
        -INF,
        Status.INFEASIBLE,
    ),
    "two discs": (
        total,
        [1, 2],
        lambda x: [square(x), square(x - 3)],
        -INF,
        1,
        -INF,
        Status.INFEASIBLE,
    ),
    "by the bounds": (square, 3, lambda x: [total(x), x[0]], -INF, [1, INF], 1, Status.INFEASIBLE),
    "by a thousandth": (
        square,
        [100, 200],
        lambda x: [total(x), total(x)],
        [1, 1.001],
        [1, 1.001],
        -INF,
        Status.INFEASIBLE,
    ),
    "a ray": (
        lambda x: -x[0],
        1,
        lambda x: [x[0] - 2 * x[1], x[0]],
        [1, 0],
        [1, INF],
        -INF,
        Status.UNBOUNDED,
    ),
    "a parabola": (
        lambda x: -x[0],
        1,
        lambda x: [x[1] - x[0] ** 2, x[0]],
        0,
        [0, INF],
        -INF,
        Status.UNBOUNDED,
    ),
    "fading": (
        lambda x: jnp.exp(-x[0]),
        1,
        lambda x: [x[0] - x[1], x[0]],
        0,
        [0, INF],
        -INF,
        Status.UNBOUNDED,
    ),
    "not a number": (square, 1, lambda x: jnp.log(x - 5), 0, INF, -INF, Status.NONFINITE_START),
}
PRECISIONS = [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", MINIMA)
def test_known_minima(name, dtype):
    *problem, lower, least = MINIMA[name]
    result, eps = solve(*problem, lower=lower, dtype=dtype), np.finfo(dtype).eps
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.fun, least, rtol=32 * eps, atol=32 * eps)
    assert result.violation <= 32 * eps * max(1, np.abs(result.x).max())


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", FAILURES)
def test_failures_say_why(name, dtype):
    *problem, lower, status = FAILURES[name]
    assert solve(*problem, lower=lower, dtype=dtype).status == status


def test_a_correction_that_is_itself_corrected_follows_a_steep_valley():
    walls = lambda x: [1e3 * (x[1] - x[0] ** 4), 1e3 * (x[0] ** 4 - x[1])]
    result = solve(lambda x: 1e-3 * (x[0] - 2) ** 2 + 1, [0.5, 0], walls, 0, [0, INF])
    assert result.success and result.nfev < 300
    assert_allclose(result.x, [2, 16], rtol=1e-4)


def test_a_derivative_that_is_rounding_gives_no_unit():
    rows = lambda x: [1e-18 * x[0] + x[1], x[0] - (x[1] - 1) ** 2]
    result = solve(lambda x: x[1] ** 2, [0, 1], rows, [5, 0], [5, 0])
    assert result.success and result.nfev < 60
    assert_allclose(result.x, [16, 5])


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    (value, *rows), size = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, 5), [3])
    limits = np.array([1, 0.6]) * rows
    scaled = lambda x: jnp.array(ring(x / size)) * np.array(rows)
    result = solve(lambda x: -value * total(x / size), size * [3, -2], scaled, -INF, limits)
    assert result.success
    assert_allclose(result.x / size, [0.6, 0.8], rtol=1e-12)
    assert_allclose(result.multipliers * np.array(rows) / value, [-1 / 1.6, -0.25], rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_convex_problem_ends_where_slsqp_does_and_exactly_on_its_bounds(seed):
    rng = np.random.default_rng(seed)
    centre, normal, cap = rng.normal(0, 2, 2), rng.normal(size=2), rng.uniform(0.2, 2)
    fun, rows = lambda x: jnp.cosh(x - centre).sum(), lambda x: jnp.array([x @ x, normal @ x])
    result = solve(fun, rng.normal(size=2), rows, -INF, cap, lower=-0.3, upper=0.7)
    limit = scipy.optimize.NonlinearConstraint(rows, -INF, cap)
    given = {"bounds": [(-0.3, 0.7)] * 2, "constraints": limit, "tol": 1e-14}
    theirs = scipy.optimize.minimize(fun, [0, 0], method="SLSQP", jac=jax.grad(fun), **given).x
    assert_allclose(result.x, theirs, atol=1e-6)
    assert list(result.active) == list(np.isclose(theirs, 0.7) * 1 - np.isclose(theirs, -0.3))
    assert list(result.multipliers != 0) == list(np.isclose(rows(theirs), cap))


@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def rows(x):
        jax.debug.callback(seen.append, x)
        return ring(x)

    assert solve(total, [-5, 9], rows, 0.5, [1, INF], lower=0, upper=2).success
    assert len(seen) > 5 and np.min(seen) >= 0 and np.max(seen) <= 2


@pytest.mark.slow
def test_with_a_gtol_success_is_the_kkt_test():
    fun = lambda x: jnp.cosh(x[0] - 2) + jnp.cosh(x[1] - 1)
    result = solve(fun, 0, ring, -INF, [1, 5], gtol=1e-7)
    residual = jax.grad(fun)(result.x) - result.multipliers[0] * 2 * result.x
    assert result.success and np.abs(residual).max() <= 1e-7 and result.violation <= 1e-7
    assert_allclose(result.gradient_norm, np.abs(residual).max(), atol=1e-14)
    assert result.nfev < solve(fun, 0, ring, -INF, [1, 5]).nfev
    finest = [solve(fun, 0, ring, -INF, [cap, 5], gtol=0) for cap in (0.3, 0.7, 1.1, 1.9)]
    assert all(each.success == (each.gradient_norm + each.violation == 0) for each in finest)
    assert {int(each.status) for each in finest} - {0} == {Status.PRECISION_LIMIT}


@pytest.mark.slow
def test_limited_memory_finds_a_distribution_of_greatest_entropy():
    rng = np.random.default_rng(0)
    moments = np.vstack([np.ones(600), rng.standard_normal((3, 600))])
    weights = rng.normal(0, 0.3, 4)
    answer = np.exp(weights @ moments)
    known = Constraint(lambda x: moments @ x, moments @ answer, moments @ answer)
    result = jaxqn.minimize(lambda x: x @ jnp.log(x), np.ones(600), lower=1e-9, constraints=known)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-5)
    assert_allclose(result.multipliers, weights + np.eye(4)[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("depth", [0.03, 0.05, 0.4])
def test_the_lightest_cantilever_in_si_units_and_float32(depth, float32):
    """From a shallow start its multiplier is large, in the units that are taken there."""
    ends = np.linspace(2, 0, 13)
    compliance = -np.diff(ends**3) * 4e4 / 1.05e10
    stress = Constraint(lambda depths: 1.2e6 * ends[:-1] / depths**2, upper=2e8)
    deflection = Constraint(lambda depths: jnp.sum(compliance / depths**3), upper=0.012)
    given = {"lower": 0.02, "constraints": [stress, deflection]}
    result = jaxqn.minimize(lambda depths: 65 * depths.sum(), jnp.full(12, depth), **given)
    shape = compliance**0.25
    assert result.success
    assert_allclose(result.x, shape * (shape.sum() / 0.012) ** (1 / 3), rtol=1e-3)
