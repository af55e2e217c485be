"""How the parts of a solve outside `jit` are compiled and called.

A solve's phases are written once against this, and then serve one problem or the rows of a batch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxqn.arrays.trees import PyTree, T
from jaxqn.execution.task import Setup, Task
from jaxqn.loop.state import Run
from jaxqn.steps.base import Step


class Route:
    """The functions that it is given are those of one problem, and must close over nothing."""

    def call(self, function: Callable[..., T], *operands: PyTree) -> T:
        """`function(*operands)`, compiled. No operand may be a traced program."""
        raise NotImplementedError

    def call_for_host(self, function: Callable[..., T], *operands: PyTree) -> T:
        """`call`, for outputs that only Python and this route will see."""
        return self.call(function, *operands)

    def with_program(self, function: Callable[..., T], traced: Any, *operands: PyTree) -> T:
        """`call`, for a function whose first operand is a traced program."""
        return traced.jit(function)(*operands)

    def with_jacobian(self, function: Callable[..., T], residuals: Any, x: Any, *more: PyTree) -> T:
        """`function(residuals, x, *more)`, which asks the residuals only for their `jacobian`."""
        return self.with_program(function, residuals, x, *more)

    def evaluations(self, objective: Any, step: Step, points: Any) -> Any:
        """The stacked `Point`s, by the program that evaluates that step's trials."""
        raise NotImplementedError

    def task(self, objective: Any, setup: Setup, x0: PyTree) -> Task:
        raise NotImplementedError

    def solve(self, task: Task) -> Run:
        """The finished run."""
        raise NotImplementedError

    def while_loop(self, going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
        """For a route of one problem, as is `when`."""
        while going(start):
            start = step(start)
        return start

    def when(self, needed: Any, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if needed else otherwise


def silent(setup: Setup) -> Setup:
    """Without the callback. Python calls it, and each new one would compile the solver again."""
    return setup._replace(solver=dataclasses.replace(setup.solver, callback=None))
