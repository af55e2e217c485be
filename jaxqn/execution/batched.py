"""The route of a chunk of a batch on the CPU, on which a new model compiles only itself.

The objective and the solver's pass are programs of their own, as in `apart`. Each call of one
serves all the rows that are still running.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.packing import Form, Packed, form_of, pack, unpack
from jaxqn.arrays.trees import PyTree, T, stacked
from jaxqn.execution import ahead, compiled_once, rows
from jaxqn.execution.route import Route
from jaxqn.execution.rows import Own
from jaxqn.execution.task import Setup, Task
from jaxqn.execution.threads import Threads
from jaxqn.linalg.products import unrounded_products
from jaxqn.loop import state
from jaxqn.loop.stages import absorb, trial_point
from jaxqn.loop.state import Run, Solver
from jaxqn.steps.base import Step

_State = tuple[Packed, Array, Array]  # a run, its next trial, and whether it is running
_lock = threading.Lock()  # two threads that miss a cache at once would each get their own entry


@dataclasses.dataclass
class Batched(Route):
    """The leaves that differ between its problems are marked as their `Own`."""

    size: int  # the number of rows in those
    count: int  # the rows from here on are padding
    wide: bool  # rows advance in blocks, which runs faster, and not singly, which compiles faster
    threads: Threads

    def call(self, function: Callable[..., T], *operands: PyTree) -> T:
        return self._program(rows.at_once, (function,), operands)(*operands)

    def with_program(self, function: Callable[..., T], traced: Any, *operands: PyTree) -> T:
        return self._of_model(_at_once, (function,), traced, operands)(*operands)

    def with_jacobian(self, function: Callable[..., T], residuals: Any, x: Any, *more: PyTree) -> T:
        operands = *self._all(), x, *more
        return self._of_model(_computed, (function, self.wide), residuals, operands)(*operands)

    def evaluations(self, objective: Any, step: Step, points: Any) -> Any:
        each = list(map(Own, np.swapaxes(np.asarray(points.rows), 0, 1)))
        evaluate = self._evaluator(objective, step, each[0])
        return stacked([step.point_of(evaluate(*self._all(), x)) for x in each], axis=1)

    def task(self, objective: Any, setup: Setup, x0: PyTree) -> Task:
        return self.call(Task.of, None, setup, x0)._replace(objective=objective)

    def solve(self, task: Task) -> Run:
        solver = task.solver.flat
        aux = compiled_once.zeros_on_host(task.objective.aux_shapes)
        first = *self._all(), task._replace(objective=None, solver=solver), aux
        now = self._program(rows.computed, (_start, self.wide), first)(*first)
        evaluate, take_pass = self._evaluator(task.objective, solver.step, now[1]), None
        while (running := np.flatnonzero(now[2].rows)).size:
            chosen = self._chosen(running)
            given = *chosen, now, solver, evaluate(*chosen, now[1])
            take_pass = take_pass or self._program(rows.updated, (_pass, self.wide), given, 2)
            now = take_pass(*given)
        return self.call(_finish, solver, now[0])

    def _all(self) -> tuple[Array, np.int32]:
        return self._chosen(np.arange(self.count))

    def _chosen(self, places: np.ndarray) -> tuple[Any, np.int32]:
        """Those rows, as `rows.computed` takes them."""
        chosen = np.zeros(self.size, np.int32)
        chosen[: len(places)] = places
        return chosen, np.int32(len(places))

    def _evaluator(self, objective: Any, step: Step, points: Own) -> Callable[..., Any]:
        operands = *self._all(), points
        return self._of_model(_computed, (step.evaluator, self.wide), objective, operands)

    def _program(self, mapper: Callable, how: tuple, operands: tuple, *donated: int) -> Callable:
        """`mapper(*how, ...)` for such operands, in a cache that all models share."""
        with _lock:
            form, options = form_of(operands), self.threads.options
            if not self.wide:
                options = tuple(compiled_once.options_for(form.entries // self.size).items())
            jitted = _shared(mapper, how, form, options, donated)
        return functools.partial(self.threads.call, jitted)

    def _of_model(self, mapper: Callable, how: tuple, traced: Any, operands: tuple) -> Callable:
        options = self.threads.options
        with _lock:
            key = mapper, how, form_of((traced.bare(), operands)), options
        jitted = traced.jit(_with_model, *key, compiler_options=dict(options))
        return functools.partial(self.threads.call, jitted.function, jitted.first)


@functools.lru_cache(compiled_once.MAX_PASSES)
def _shared(mapper: Callable, how: tuple, _: Form, options: tuple, donated: tuple) -> Callable:
    @unrounded_products()
    def compiled(*operands: PyTree) -> PyTree:
        ahead.about_to_compile()
        return mapper(*how, *operands)

    compiled.__name__ = how[0].__name__
    return jax.jit(compiled, donate_argnums=donated, compiler_options=dict(options))


def _with_model(traced: Any, mapper: Callable, how: tuple, _: Form, __: tuple, *given: Any) -> Any:
    """The form and the options are unused here, and only tell one cached program from another."""
    ahead.about_to_compile()
    return mapper(traced, *how, *given)


def _at_once(traced: Any, function: Callable[..., T], *operands: PyTree) -> T:
    return rows.at_once(function, traced, *operands)


def _computed(
    traced: Any, function: Callable[..., T], wide: bool, chosen: Array, count: Array, *more: PyTree
) -> T:
    return rows.computed(function, wide, chosen, count, traced, *more)


def _start(task: Task, aux: PyTree) -> _State:
    return _packed(task.solver, task.start_with(aux))


def _pass(now: _State, solver: Solver, evaluation: Any) -> _State:
    return _packed(solver, absorb(solver, unpack(now[0]), evaluation))


def _packed(solver: Solver, run: Run) -> _State:
    return pack(run), trial_point(solver, run), run.running


def _finish(solver: Solver, run: Packed) -> Run:
    return state.finish(solver, unpack(run))
