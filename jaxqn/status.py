"""Why a run stopped, and what to do about it."""

import enum
import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where


class Status(enum.IntEnum):
    """Why a run stopped. Only `CONVERGED` is a success.

    >>> result = jaxqn.minimize(lambda x: -x, 0.0)
    >>> jaxqn.Status(int(result.status)).name
    'UNBOUNDED'
    """

    CONVERGED = 0
    RUNNING = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    PRECISION_LIMIT = 4
    SEARCH_FAILED = 5
    NONFINITE_START = 6
    NONFINITE_REGION = 7
    UNBOUNDED = 8
    STOPPED = 9
    INVALID_BOUNDS = 10
    INVALID_PENALTY = 11
    OFF_MANIFOLD = 12
    NOT_RUN = 13
    MEMBERS_DIFFER = 14
    NOT_A_ROOT = 15
    INFEASIBLE = 16

    @property
    def message(self) -> str:
        """The reason in words and, for a failure, what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.RUNNING: "Still running. Call `step` again.",
    Status.MAX_ITERATIONS: (
        "Reached the limit on iterations. Raise `maxiter`, or go on from `result.x` with "
        "`warm_start=result`."
    ),
    Status.MAX_EVALUATIONS: (
        "Reached the limit on evaluations. Raise `maxfun`, or go on from `result.x` with "
        "`warm_start=result`."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding errors stopped progress before the gradient fell to `gtol`. Raise `gtol`, "
        "leave it as None, or use float64."
    ),
    Status.SEARCH_FAILED: (
        "No step lowers the value, yet the gradient is not small. Check that the gradient is "
        "right and the objective smooth; on a plateau, try another start."
    ),
    Status.NONFINITE_START: (
        "The start, or its value or gradient, is NaN or infinite. Check `x0` and the data."
    ),
    Status.NONFINITE_REGION: (
        "The way downhill leads into NaN or infinite values. Keep the variables where the "
        "objective is defined, with bounds or a change of variables."
    ),
    Status.UNBOUNDED: (
        "The value keeps falling without reaching a minimum. Try another start, or add bounds or "
        "a penalty. Check the sign of the objective, and whether the data are separable."
    ),
    Status.STOPPED: "Stopped on request. Go on from `result.x` with `warm_start=result`.",
    Status.INVALID_BOUNDS: "The bounds cross or are NaN. Check `lower` and `upper`.",
    Status.INVALID_PENALTY: "The L1 penalty is negative, NaN or infinite. Check `l1`.",
    Status.OFF_MANIFOLD: "The start is not on the manifold. Use its `project` or `random_point`.",
    Status.NOT_RUN: "Masked out, or the batch was interrupted before this problem ended.",
    Status.MEMBERS_DIFFER: (
        "A collective of x ties the members of a named axis together, but their starts, options "
        "or values differ. Give all the same, or stack their variables in one problem."
    ),
    Status.NOT_A_ROOT: (
        "No step brings the equations nearer to zero, yet they are not zero, or have only "
        "underflowed. Try another start, and check that a solution exists."
    ),
    Status.INFEASIBLE: (
        "No step brings the constraints nearer to their limits, yet some are violated. Check that "
        "they and the bounds can all hold, or try another start."
    ),
}


# These end a run from outside, and say nothing of its point.
CUT_SHORT = Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED


def is_among(status: Any, kinds: Iterable[Status]) -> Any:
    return functools.reduce(operator.or_, (status == kind for kind in kinds))


def first_of(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for holds, verdict in reversed(cases):
        status = where(holds, jnp.int32(verdict), status)
    return status
