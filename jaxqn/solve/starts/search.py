"""The best run from many starts.

All starts take the first phase of their solve, as a batch that shares its data. Those descents are
then completed one at a time, from the lowest up, until no other could beat the best success.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control, trees
from jaxqn.arrays.ops import select
from jaxqn.execution.apart import Apart
from jaxqn.execution.batched import Batched
from jaxqn.execution.driver import Driver
from jaxqn.execution.rows import marked, spread
from jaxqn.execution.task import Task
from jaxqn.execution.threads import Threads
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.loop.state import Run, Solver
from jaxqn.solve import constrained_phases, fit_phases, phases
from jaxqn.solve.starts.points import Starts
from jaxqn.solve.starts.selection import Selection
from jaxqn.status import Status
from jaxqn.termination.constrained.rule import KKT
from jaxqn.termination.examination.rule import Examination


def solve(task: Task) -> Run:
    """As one program."""
    alone = task._replace(starts=None)
    runs, selection = _descents(_first_phase(alone), task.starts)

    @jax.jit(inline=True)
    def completed(alone: Task, run: Run) -> Run:
        return _completed(alone, run)

    def step(selection: Selection) -> Selection:
        return selection.after(task.solver, completed(alone, selection.next_of(runs)))

    # Any run beats this one, so that the loop can hold the only copy of the later phases.
    blank = trees.zeros(completed.eval_shape(alone, selection.next_of(runs)))
    selection = selection._replace(best=blank._replace(status=jnp.int32(Status.NOT_RUN)))
    return control.while_loop(lambda now: now.waiting.any(), step, selection).winner(task.solver)


def driven(driver: Driver, task: Task) -> Run:
    """From Python, so that a new model compiles only itself."""
    if jax.debug_nans.value:  # which would object to the state between two phases
        return task.jitted(solve)
    alone, call, solver = task._replace(starts=None), driver.call_for_host, task.solver
    runs, selection = _descents_by(driver, _first_phase(alone), task.starts)
    while selection.waiting.any():
        run = _completed_by(driver, alone, call(Selection.next_of, selection, runs))
        selection = call(Selection.after, selection, solver, run)
    return call(Selection.winner, selection, solver)


def _first_phase(task: Task) -> Task:
    """With a `gtol` there is nothing to examine, so for a quasi-Newton method it is the whole."""
    solver, rule = task.solver, task.solver.termination
    if fit_phases.apply_to(solver):
        return fit_phases.first_phase(task)
    if isinstance(rule, KKT):
        return constrained_phases.approaching(task, rule)
    return phases.descending(task) if isinstance(rule, Examination) else task


def _points(starts: Starts, solver: Solver, x: Array) -> Array:
    return jax.vmap(solver.layout.round)(starts.points(solver.space, x))


def _descents(first: Task, starts: Starts) -> tuple[Run, Selection]:
    points = _points(starts, first.solver, first.x)
    runs = jax.vmap(lambda x: solve_one(first._replace(x=x)))(points)
    return runs, Selection.of(first.solver, runs, points)


def _descents_by(driver: Driver, first: Task, starts: Starts) -> tuple[Run, Selection]:
    if not isinstance(driver, Apart) or first.schedule.lanes or jax.default_backend() != "cpu":
        return first.jitted(_descents, starts)
    points, count = driver.call(_points, starts, first.solver, first.x), starts.count
    route = Batched(count, count, wide=True, threads=Threads(1))
    runs = spread(route.solve(first._replace(x=marked(points))), count)
    return runs, driver.call_for_host(Selection.of, first.solver, runs, points)


def _completed(task: Task, run: Run) -> Run:
    if fit_phases.apply_to(task.solver):
        return fit_phases.completed(task, fit_phases.certified(task, run))
    if run.notes is None:
        return run
    later = solve_one(task._replace(earlier=run), wanted=run.running)
    return select(run.running, later, phases.ended(run))


def _completed_by(driver: Driver, task: Task, run: Run) -> Run:
    if fit_phases.apply_to(task.solver):
        return fit_phases.completed_by(driver, task, fit_phases.certified_by(driver, task, run))
    if run.notes is None:
        return run
    return driver.finish(task.solver, phases.begin(driver, task._replace(earlier=run)))
