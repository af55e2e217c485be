"""A solve that returns to Python between iterations, for callbacks outside `jit`.

Here a callback's exceptions reach the caller as they are, and a new callback compiles nothing.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxqn import callbacks, loop
from jaxqn.results import Result, assemble
from jaxqn.tracing import Traced
from jaxqn.trees import PyTree


def solve(objective: Traced, solver: loop.Solver, x0: PyTree, curvature: Any) -> Result:
    callback, solver = solver.callback, dataclasses.replace(solver, callback=None)
    assert callback is not None
    (solver, run), nit = objective.jit(start)(solver, x0, curvature), 0
    advance = objective.jit(_advance)
    while run.running:
        run, now = advance(solver, run, np.int32(nit + 1))
        moved, nit = int(now.nit) > nit, int(now.nit)
        if moved and callbacks.ask(callback, now):
            break
    return objective.jit(_finish)(solver, run)


def start(
    objective: Traced, solver: loop.Solver, x0: PyTree, curvature: Any
) -> tuple[loop.Solver, loop.Run]:
    x = solver.layout.flatten(x0)
    solver = loop.seeded(objective, solver, x)
    return solver, loop.start(solver, x, objective.program.outputs[2], curvature)


def _advance(
    objective: Traced, solver: loop.Solver, run: loop.Run, until: Array
) -> tuple[loop.Run, callbacks.Iterate]:
    run = loop.advance(objective, solver, run, until)
    return run, loop.iterate(solver, run)


def _finish(objective: Traced, solver: loop.Solver, run: loop.Run) -> Result:
    return assemble(solver, loop.finish(loop.stop_if(True, run)))
