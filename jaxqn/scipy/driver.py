"""The loop for a function that JAX cannot trace: Python evaluates it, and each pass is compiled."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.arrays.packing import pack
from jaxqn.data.layout import Layout
from jaxqn.execution.compiled_once import Passes, on_host
from jaxqn.loop.state import Run, start
from jaxqn.problem.objective import Constraints, Point
from jaxqn.scipy.constraints import Functions
from jaxqn.scipy.objective import Objective
from jaxqn.solve import options
from jaxqn.solve.methods import Method
from jaxqn.spaces.feasible import Limits
from jaxqn.status import Status


class Trial(NamedTuple):
    """The run after one evaluation."""

    x: np.ndarray  # with `value` and `gradient`: of the last accepted point
    value: float
    gradient: np.ndarray
    accepted: bool
    status: Status
    run: Callable[[], Run]  # as it is after the latest trial


def trials(
    objective: Objective,
    x: np.ndarray,
    method: Method | None,
    box: tuple | None,
    constraints: Functions | None = None,
) -> Iterator[Trial]:
    """Run in float64 until no progress is left, or the caller has had enough."""
    lower, upper = box or (None, None)
    value, gradient = objective(x)  # which also tells the precision of its values
    with _like_numpy():
        settings: dict[str, Any] = {
            "method": method,
            "lower": lower,
            "upper": upper,
            "maxiter": np.inf,
        }
        eps = objective.eps
        if constraints is None:
            settings["gtol"] = 0
        else:
            limits = Limits([constraints.lower], [constraints.upper], Layout.of(constraints.lower))
            settings |= {"constraints": limits, "fixed": box and lower == upper}
            eps = max(eps, constraints.eps)
        solver = options.build(Layout.of(x), eps, **settings).solver
        passes = Passes(solver, on_host(start, solver, x.copy(), None), x)

    def run() -> Run:
        return passes.run

    nit, best = -1, (x, np.nan, x)
    while True:
        found = None
        if constraints is not None:
            values, jacobian = constraints(x)
            found = Constraints._make(
                (values, jacobian, np.zeros_like(values), np.ones_like(values))
            )
        with _like_numpy():
            now = passes.take(pack(Point._make((x, np.float64(value), gradient, None, found))))
        status, accepted, nit = Status(now.status), now.nit > nit, now.nit
        best = (x, value, gradient) if accepted else best
        yield Trial(*best, accepted, status, run)
        if status != Status.RUNNING:
            return
        x = np.array(passes.trial)
        value, gradient = objective(x)


@contextlib.contextmanager
def _like_numpy() -> Iterator[None]:
    """In float64 and on the CPU, since each pass is handed its vectors from NumPy."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        device = jax.default_device.value
    # What is yet to be evaluated is NaN.
    with jax.enable_x64(True), jax.default_device(device), jax.debug_nans(False):
        yield
