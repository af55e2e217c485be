"""The rows of a batch with constraints, in phases, so that no probe pays for a KKT system.

All rows approach their candidates. The augmented Lagrangian of each is then put to the certificate
of a problem with only bounds. A row that fails it goes on as in `phases`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, node
from jaxqn.execution.task import Setup, Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.loop.state import Run, Solver
from jaxqn.problem import constraints
from jaxqn.problem.objective import Objective, Point
from jaxqn.solve.phases import Attempt, attempted
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Feasible, Limits
from jaxqn.status import Status
from jaxqn.steps.standstill import Standstill
from jaxqn.termination.constrained.approach import Approach
from jaxqn.termination.constrained.penalty import Penalty
from jaxqn.termination.constrained.rule import KKT
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.stages import MOST_AXES
from jaxqn.termination.probe_certificate import ProbeCertificate, State


def apply_to(solver: Solver) -> bool:
    return isinstance(solver.termination, KKT) and solver.layout.size <= MOST_AXES


def attempt(objective: Objective, setup: Setup, x0: PyTree) -> Attempt:
    task = Task.of(objective, setup, x0)
    rule = task.solver.termination
    assert isinstance(rule, KKT)
    run = solve_one(approaching(task, rule))
    return attempted(task, _certified(task, run) if rule.gtol is None else run)


def approaching(task: Task, rule: KKT) -> Task:
    return task._replace(solver=dataclasses.replace(task.solver, termination=Approach.of(rule)))


def _certified(task: Task, run: Run) -> Run:
    """The finished run of an `Approach`, with the status that the certificate gives it."""
    solver, point, observed = task.solver, run.point, run.notes
    space, rule, eps, x_eps = solver.space, solver.termination, solver.eps, solver.layout.eps
    assert isinstance(space, Feasible)
    given = observed.sizes, observed.curvature, jnp.int32(0), eps
    penalty = Penalty.augmented(space.limits, point, *given)
    # The certificate's moves would leave the constraints, so it may not set variables to zero.
    at = Candidate(space.box, point, observed.largest_x, point.value, jnp.bool(False), eps, x_eps)
    suits = observed.is_feasible(space.limits, point, eps) & penalty.conclusive
    suits &= run.running & ~at.vanishing.any()

    noise = penalty.least_noise(observed.rounding(point, eps))
    certificate = _Certificate(rule.maxiter, rule.maxfun, eps, x_eps, noise)
    prober = Solver(_Penalised(penalty, space.limits), space.box, certificate, solver.layout)
    status = where(suits, run.status, jnp.int32(Status.STOPPED))
    earlier = run._replace(
        point=penalty.at(space.limits, point), curvature=None, history=None, status=status
    )
    probed = solve_one(Task(task.objective, prober, task.x, None, task.schedule, earlier))
    return run._replace(nfev=probed.nfev, status=where(suits, probed.status, run.status))


@node
class _Penalised(Standstill):
    """It shows the termination a penalty in place of the objective."""

    penalty: Penalty
    limits: Limits

    @property
    def evaluator(self) -> Callable[[Any, Array], Point]:
        return constraints.evaluate

    def point_of(self, evaluation: Point) -> Point:
        return self.penalty.at(self.limits, evaluation)


@node
class _Certificate(ProbeCertificate):
    least_noise: Array

    def begin(self, space: Space, x: Array) -> State:
        state = super().begin(space, x)
        return state._replace(noise=state.noise._replace(size=self.least_noise))
