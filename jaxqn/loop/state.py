"""What a run is made of, and how it begins and ends."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import trees
from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.data.layout import Layout
from jaxqn.linalg.products import max_norm
from jaxqn.loop import history
from jaxqn.loop.callbacks import Iterate
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space
from jaxqn.status import Status
from jaxqn.steps.base import Proposal, Step
from jaxqn.termination.base import Termination


@node
class Solver:
    """The three parts of the loop, and what it reports on the way."""

    step: Step
    space: Space
    termination: Termination
    layout: Layout = static()
    history_length: int = static(default=0)
    history_of_x: bool = static(default=False)
    callback: Callable[..., Any] | None = static(default=None)

    @property
    def eps(self) -> float:
        """The rounding unit of the problem."""
        return self.termination.eps

    @property
    def flat(self) -> "Solver":
        """One that takes the same passes, and is equal for all pytrees of the same size."""
        return dataclasses.replace(self, layout=self.layout.flat)


class Work(NamedTuple):
    """What a run needs only until it ends."""

    proposal: Proposal  # of the pending trial
    search: Any  # the step's state
    termination: Any  # the termination's state

    @classmethod
    def begin(cls, solver: Solver, x: Array) -> "Work":
        search, proposal = solver.step.begin(x)
        if solver.termination.hands_over:
            proposal = proposal._replace(given_up=jnp.bool(False))
        return cls(proposal, search, solver.termination.begin(solver.space, x))


class Tally(NamedTuple):
    """What became of the many starts of which a run is the best."""

    starts: Array
    hits: Array  # those that have reached its value
    lowest: Array  # the value of a failure that lies far below it, or else its own
    status: Array  # of that failure, or else CONVERGED


class Run(NamedTuple):
    point: Point  # the last accepted
    curvature: Any
    nit: Array
    nfev: Array
    status: Array
    history: history.History | None
    work: Work | None  # None once the run is finished, when the fields below may be set
    flat: Array | None = None  # the variables that have no effect or, if UNBOUNDED, that ran off
    on_kink: Array | None = None  # an examination found the point to be on one
    notes: Any = None  # what the termination of one phase leaves to that of the next
    tally: Tally | None = None

    @property
    def live(self) -> Work:
        assert self.work is not None
        return self.work

    @property
    def started(self) -> Array:
        """Whether its point has been evaluated. A start that evaluates to NaN ends the run."""
        return self.point.value >= -math.inf

    @property
    def running(self) -> Array:
        """Whether passes still change it. A run whose step has given up keeps its status."""
        given_up = self.work and self.work.proposal.given_up
        running = self.status == Status.RUNNING
        return running if given_up is None else running & ~given_up


def start(solver: Solver, x: Array, aux: PyTree, curvature: Any = None) -> Run:
    """A run whose first pass will evaluate `x`. `aux` gives the shapes of the objective's aux."""
    x, status = solver.space.enter(x)
    nan, none = jnp.asarray(jnp.nan, x.dtype), jnp.int32(0)
    curvature = solver.step.init(x) if curvature is None else curvature
    point = Point(x, nan, jnp.full_like(x, jnp.nan), trees.zeros(aux), solver.space.unevaluated(x))
    record = None
    if solver.history_length:
        record = history.empty(solver.history_length, x, solver.history_of_x)
    return Run(point, curvature, none, none, status, record, Work.begin(solver, x))


def resume(solver: Solver, fresh: Run, earlier: Run) -> Run:
    """A `fresh` run, moved to where an earlier phase gave up. If that ended, so has this."""
    point, curvature = earlier.point, earlier.curvature
    if not solver.step.inherits_curvature:  # its first pass then evaluates that point
        point, curvature = fresh.point._replace(x=point.x), fresh.curvature
    proposal, search, monitor = fresh.live
    monitor, proposal = solver.termination.resume(
        monitor, proposal, solver.space, point, earlier.notes
    )
    work = Work(proposal, search, monitor)
    return Run(point, curvature, earlier.nit, earlier.nfev, earlier.status, earlier.history, work)


def stop_if(stop: Array | bool, run: Run) -> Run:
    stop &= run.status == Status.RUNNING
    return run._replace(status=where(stop, jnp.int32(Status.STOPPED), run.status))


def finish(solver: Solver, run: Run) -> Run:
    """Drop what only a live run needs."""
    if run.work is None:
        return run
    return run._replace(
        curvature=solver.step.finish(run.curvature),
        work=None,
        flat=solver.termination.flat(run.work.termination, run.status),
        on_kink=solver.termination.on_kink(run.work.termination),
        notes=solver.termination.notes(run.work.termination),
    )


def iterate(solver: Solver, run: Run) -> Iterate:
    """The run in the user's terms, as a callback and a result show it."""
    x, value, _, aux, _ = run.point
    layout, norm = solver.layout, max_norm(solver.space.project(run.point))
    jac = layout.conjugate(layout.unflatten(solver.space.gradient(run.point)))
    return Iterate(layout.unflatten(x), value, jac, norm, run.nit, run.nfev, aux)
