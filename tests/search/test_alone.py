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
