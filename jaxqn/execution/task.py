"""One problem that is ready to run, and the `while_loop` that runs it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.trees import PyTree
from jaxqn.loop import state
from jaxqn.loop.stages import take_pass
from jaxqn.loop.state import Run, Solver


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a batch of the problem is to be run."""

    lanes: int | None = None  # the width of the pool, or None to suit the device


class Setup(NamedTuple):
    """The options of a call, checked."""

    solver: Solver
    curvature: Any  # of a warm start, or None
    schedule: Schedule
    starts: Any = None  # the `Starts`, if there are many


class Task(NamedTuple):
    objective: Any
    solver: Solver
    x: Array
    curvature: Any = None
    schedule: Schedule = Schedule()
    earlier: Run | None = None  # a finished phase, which this task goes on from
    starts: Any = None

    @classmethod
    def of(cls, objective: Any, setup: Setup, x0: PyTree) -> "Task":
        """Bind what depends on the start: the `fixed` variables, and h0="hessian"."""
        solver, curvature, schedule, starts = setup
        x = solver.layout.flatten(x0)
        space = solver.space.anchored(x)
        step = solver.step.prepared(objective, space, x)
        solver = dataclasses.replace(solver, space=space, step=step)
        return cls(objective, solver, x, curvature, schedule, starts=starts)

    def jitted(self, function: Callable[..., Any], *operands: Any) -> Any:
        """`function(self, *operands)`, compiled, in the cache of the objective's program."""
        return self.objective.jit(_of_task, function)(self._replace(objective=None), *operands)

    def start(self) -> Run:
        return self.start_with(self.objective.aux_shapes)

    def start_with(self, aux: PyTree) -> Run:
        """`start`, which needs nothing of the objective but the shapes of its aux."""
        run = state.start(self.solver, self.x, aux, self.curvature)
        return run if self.earlier is None else state.resume(self.solver, run, self.earlier)

    def finish(self, run: Run) -> Run:
        return state.finish(self.solver, run)

    def solve(self) -> Run:
        return self.finish(advance(self.objective, self.solver, self.start()))


def _of_task(objective: Any, function: Callable[..., Any], task: Task, *operands: Any) -> Any:
    return function(task._replace(objective=objective), *operands)


def advance(objective: Any, solver: Solver, run: Run, until: Array | None = None) -> Run:
    """Take passes until the run ends, or has evaluated its start and made `until` iterations."""

    def unfinished(run: Run) -> Array:
        return run.running if until is None else run.running & ((run.nit < until) | ~run.started)

    return control.while_loop(unfinished, lambda run: take_pass(objective, solver, run), run)
