"""A quasi-Newton run without a `gtol`, in phases, so that only what it needs is compiled.

It descends to a candidate, and puts that to a cheap certificate. Only if that fails does it go on
under the full examination. Under `jit` nothing could be left out, so there it has one phase.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import select
from jaxqn.arrays.trees import PyTree
from jaxqn.execution import ahead
from jaxqn.execution.apart import Apart
from jaxqn.execution.driver import Driver
from jaxqn.execution.task import Setup, Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.loop import state
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.objective import Objective
from jaxqn.report.results import Result, assemble
from jaxqn.spaces.base import Space
from jaxqn.spaces.box import Box
from jaxqn.steps.standstill import Standstill
from jaxqn.termination.base import NO_LIMIT
from jaxqn.termination.descent import Descent
from jaxqn.termination.examination.rule import Examination
from jaxqn.termination.examination.stages import MOST_AXES
from jaxqn.termination.probe_certificate import ProbeCertificate


def apply_to(solver: Solver) -> bool:
    examined = isinstance(solver.termination, Examination)
    return examined and type(solver.space) in (Space, Box) and solver.layout.size <= MOST_AXES


class Attempt(NamedTuple):
    """What the first phases have made of a problem."""

    outcome: Any  # its result or its fit
    final: Array  # no later phase would change that
    run: Run  # to go on from


def attempt(objective: Objective, setup: Setup, x0: PyTree) -> Attempt:
    """The first two phases as one program, for the rows of a batch."""
    task = Task.of(objective, setup, x0)
    candidate = solve_one(descending(task))
    return attempted(task, _after_certificate(candidate, solve_one(_certifying(task, candidate))))


def attempted(task: Task, run: Run) -> Attempt:
    return Attempt(assemble(task.solver, ended(run)), ~run.running, run)


def ended(run: Run) -> Run:
    """The run of an early phase, in the form that an examined one has."""
    return run._replace(flat=jnp.zeros(run.point.x.size, bool), on_kink=jnp.bool(False), notes=None)


def complete(objective: Objective, setup: Setup, x0: PyTree, tried: Attempt) -> Result:
    task = Task.of(objective, setup, x0)._replace(earlier=tried.run)
    run = solve_one(task, wanted=~tried.final)
    return select(tried.final, tried.outcome, assemble(task.solver, run))


def descending(task: Task) -> Task:
    return _under(Descent, task)


def _certifying(task: Task, candidate: Run) -> Task:
    """For the finished run of a descent."""
    solver = dataclasses.replace(task.solver, step=Standstill())
    earlier = candidate._replace(curvature=None)
    return _under(ProbeCertificate, Task(task.objective, solver, task.x, earlier=earlier))


def _after_certificate(candidate: Run, probed: Run) -> Run:
    kept = {name: getattr(probed, name) for name in ("point", "nit", "nfev", "status", "history")}
    return candidate._replace(**kept)


def _under(kind: type[Descent | ProbeCertificate], task: Task) -> Task:
    rule = task.solver.termination
    assert isinstance(rule, Examination)
    termination = kind(rule.maxiter, rule.maxfun, rule.eps, rule.x_eps)
    return task._replace(solver=dataclasses.replace(task.solver, termination=termination))


def begin(driver: Driver, task: Task, until: int = NO_LIMIT) -> Run:
    """`advance`, from the start."""
    return advance(driver, task, *driver.start(task), until)


def advance(
    driver: Driver, task: Task, run: Run, trial: Array | None = None, until: int = NO_LIMIT
) -> Run:
    """`driver.advance`, in phases. The run is one of the task's own solver before and after."""
    if not (isinstance(driver, Apart) and apply_to(task.solver)) or was_examined(run):
        return driver.advance(task, run, trial, until)
    goes_on = lambda run: run.running and run.nit < until
    first = descending(task)
    certifying = lambda descended: _certifying(task, state.finish(first.solver, descended))
    probing = lambda: certifying(_as_descent(driver.start(task)[0]))
    with ahead.while_compiling(lambda: driver.compile_pass(probing())):
        descended = driver.advance(first, _as_descent(run), trial, until)
    run = _as_examined(descended, run)
    if goes_on(run):
        second = certifying(descended)
        run = _after_certificate(run, driver.advance(second, *driver.start(second), until))
    return driver.advance(task, run, run.point.x, until) if goes_on(run) else run


def was_examined(run: Run) -> bool:
    probing = run.live.termination.probing
    return bool(probing.under_way or probing.noise.size != 0)


def _as_descent(run: Run) -> Run:
    """A `State` has no `given_up`, so a descent that has ended is known by its NaN slope."""
    proposal, search, monitor = run.live
    given_up = run.started & np.isnan(proposal.ray.slope)
    return run._replace(
        work=state.Work(proposal._replace(given_up=given_up), search, monitor.progress)
    )


def _as_examined(descended: Run, before: Run) -> Run:
    proposal, search, progress = descended.live
    monitor = before.live.termination._replace(progress=progress)
    return descended._replace(work=state.Work(proposal._replace(given_up=None), search, monitor))
