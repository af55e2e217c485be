"""`line_search`."""

import jax
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.problems import rosenbrock


def test_failures_say_why_and_stay_at_the_start():
    fun = lambda x: jax.numpy.where(x < -5, np.nan, -x)
    for x, direction, status in [
        (0.0, -1.0, Status.SEARCH_FAILED),
        (0.0, 1.0, Status.SEARCH_FAILED),
        (-6.0, 1.0, Status.NONFINITE_START),
    ]:
        found = jaxqn.line_search(fun, x, direction)
        assert (found.status, found.success, found.step, found.x) == (status, False, 0, x)


def test_direction_must_match():
    with pytest.raises(ValueError, match="`direction`"):
        jaxqn.line_search(rosenbrock, np.zeros(2), np.zeros(3))


def _armijo(c1, change, step, slope0):
    return change <= c1 * step * slope0


CONDITIONS = {
    jaxqn.StrongWolfe(): lambda f, t, d0, d: _armijo(1e-4, f, t, d0) and abs(d) <= -0.9 * d0,
    jaxqn.StrongWolfe(0.01, 0.05): lambda f, t, d0, d: (
        _armijo(0.01, f, t, d0) and abs(d) <= -0.05 * d0
    ),
    jaxqn.Wolfe(): lambda f, t, d0, d: _armijo(1e-4, f, t, d0) and d >= 0.9 * d0,
    jaxqn.Armijo(0.3): lambda f, t, d0, d: _armijo(0.3, f, t, d0) and t <= 1,
    jaxqn.HagerZhang(): lambda f, t, d0, d: (
        d >= 0.9 * d0 and (_armijo(0.1, f, t, d0) or (d <= -0.8 * d0 and f <= 1e-4))
    ),
    jaxqn.Exact(): lambda f, t, d0, d: f < 0 and abs(d) <= -1e-10 * d0,
    jaxqn.FixedStep(0.3): lambda f, t, d0, d: t == 0.3,
}


@pytest.mark.parametrize("search", CONDITIONS, ids=repr)
def test_the_step_meets_the_conditions_that_the_search_names(search):
    rng, gradient = np.random.default_rng(0), jax.jit(jax.grad(rosenbrock))
    for x in rng.uniform(-2, 2, (40, 3)):
        direction = -gradient(x) * rng.uniform(0.1, 1, 3) * 10 ** rng.uniform(-8, 3)
        found = jaxqn.line_search(rosenbrock, x, direction, search=search)
        assert found.success
        np.testing.assert_allclose(found.x, x + found.step * direction)
        slopes = gradient(x) @ direction, gradient(found.x) @ direction
        assert CONDITIONS[search](found.fun - rosenbrock(x), found.step, *slopes)
