"""The route inside `jit`, where the parts of a solve become one program."""

from collections.abc import Callable
from typing import Any

from jaxqn.arrays import control
from jaxqn.arrays.ops import cond_any_lane
from jaxqn.arrays.trees import PyTree, T
from jaxqn.execution.route import Route
from jaxqn.execution.task import Setup, Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.loop.state import Run


class Inline(Route):
    def call(self, function: Callable[..., T], *operands: PyTree) -> T:
        return function(*operands)

    def with_program(self, function: Callable[..., T], traced: Any, *operands: PyTree) -> T:
        return function(traced, *operands)

    def task(self, objective: Any, setup: Setup, x0: PyTree) -> Task:
        return Task.of(objective, setup, x0)

    def solve(self, task: Task) -> Run:
        return solve_one(task)

    def while_loop(self, going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
        return control.while_loop(going, step, start)

    def when(self, needed: Any, compute: Callable[[], T], otherwise: T) -> T:
        return cond_any_lane(needed, compute, otherwise)
