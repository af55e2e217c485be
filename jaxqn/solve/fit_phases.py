"""A least-squares solve, in two phases of the same Levenberg-Marquardt step and the same loop.

Most problems are well conditioned, and end within a few steps. So the first phase solves the normal
equations, with no restarts and no probes, and its point is then put to a cheap certificate. Only a
run that is not settled by that goes on, from where it stands, with QR and the full termination.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import cond_any_lane, select, where
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.route import Route
from jaxqn.execution.rows import unmarked
from jaxqn.execution.task import Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.linalg import rank
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals
from jaxqn.spaces.base import Space
from jaxqn.spaces.box import Box
from jaxqn.status import Status
from jaxqn.steps.base import Step
from jaxqn.steps.levenberg_marquardt import LevenbergMarquardt
from jaxqn.steps.linear_solvers import QR, Cholesky
from jaxqn.steps.matrix_free import MatrixFreeLevenbergMarquardt
from jaxqn.termination import fit_certificate
from jaxqn.termination.deferred import Deferred
from jaxqn.termination.examination.rule import Examination
from jaxqn.termination.fit_certificate import Probes

STEP = LevenbergMarquardt(QR())
MATRIX_FREE = MatrixFreeLevenbergMarquardt(QR())
_TENTATIVE = LevenbergMarquardt(Cholesky(), tentative=True)
# Up to this many parameters, a probe's gradient comes from the Jacobian, which is compiled already.
_FEW = 8


def apply_to(solver: Solver) -> bool:
    """The certificate's probes are straight, and so would leave a manifold."""
    return solver.step == STEP and type(solver.space) in (Space, Box)


def solve(task: Task) -> Run:
    """Both phases as one program, for a task that they `apply_to`."""
    return completed(task, attempted(task))


def attempted(task: Task) -> Run:
    """The finished first phase. Its status is still RUNNING if the second is needed."""
    return certified(task, solve_one(first_phase(task)))


def certified(task: Task, run: Run) -> Run:
    """The run of a first phase, as a success if the certificate holds."""
    if not isinstance(task.solver.termination, Examination):
        return run
    given = task.objective.unpatched(), task.solver, run.point, run.curvature
    return _settled(run, in_blocks(_certificate, wide=True)(given))


def attempted_by(route: Route, task: Task) -> Run:
    """`attempted`, from Python."""
    return certified_by(route, task, route.solve(first_phase(task)))


def certified_by(route: Route, task: Task, run: Run) -> Run:
    first, solver = first_phase(task), task.solver.flat
    if not isinstance(solver.termination, Examination):
        return run
    error, step = _error(first.objective, solver), _probing_step(solver)
    asked = route.call_for_host(_probes, solver, error, run.point, run.curvature)
    found = route.evaluations(first.objective, step, asked.points)
    return route.call_for_host(_certified, solver, run, asked, found)


def completed_by(route: Route, task: Task, run: Run) -> Run:
    """`completed`, from Python."""
    running = np.asarray(unmarked(run.status)) == Status.RUNNING
    if not running.any():
        return run
    later = route.solve(task._replace(earlier=run))
    return later if running.all() else route.call_for_host(_later_if_running, run, later)


def _later_if_running(run: Run, later: Run) -> Run:
    return select(run.running, later, run._replace(notes=None))


def completed(task: Task, run: Run) -> Run:
    """The run after the second phase, which a batch skips unless one of its problems needs it."""
    go_on = lambda: solve_one(task._replace(earlier=run), wanted=run.running)
    return cond_any_lane(run.running, go_on, run._replace(notes=None))


def first_phase(task: Task) -> Task:
    # Derivatives that are not finite are left to the second phase, to keep this program small.
    return task._replace(objective=task.objective.unpatched(), solver=first_solver(task.solver))


def first_solver(solver: Solver) -> Solver:
    return dataclasses.replace(solver, step=_TENTATIVE, termination=Deferred.of(solver.termination))


def _certificate(given: tuple[Residuals, Solver, Point, Array]) -> Array:
    residuals, solver, point, matrix = given
    asked, step = _probes(solver, _error(residuals, solver), point, matrix), _probing_step(solver)
    evaluate = lambda _, x: (None, step.point_of(step.evaluator(residuals, x)))
    return _holds(solver, point, matrix, asked, control.scan(evaluate, None, asked.points)[1])


def _probing_step(solver: Solver) -> Step:
    return _TENTATIVE if solver.layout.size <= _FEW else Step()


def _error(residuals: Residuals, solver: Solver) -> Any:
    return solver.layout.dtype.type(rank.summing_error(residuals.observed.y.size, solver.eps))


def _probes(solver: Solver, error: Array, point: Point, matrix: Array) -> Probes:
    return fit_certificate.probes(solver.space, solver.eps, error, point, matrix)


def _holds(solver: Solver, *given: Any) -> Array:
    assert isinstance(solver.termination, Examination)
    return fit_certificate.holds(solver.space, solver.termination, *given)


def _certified(solver: Solver, run: Run, asked: Probes, found: Point) -> Run:
    return _settled(run, _holds(solver, run.point, run.curvature, asked, found))


def _settled(run: Run, holds: Array) -> Run:
    at_a_limit = (run.status == Status.MAX_ITERATIONS) | (run.status == Status.MAX_EVALUATIONS)
    status = where(holds & (run.running | at_a_limit), jnp.int32(Status.CONVERGED), run.status)
    flat = jnp.zeros(run.point.x.size, bool)
    return run._replace(status=status, flat=flat, on_kink=jnp.bool(False))
