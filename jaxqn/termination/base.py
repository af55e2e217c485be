"""The seam between the loop and the rule that ends it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.trees import T, node, static
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space
from jaxqn.status import Status, first_of
from jaxqn.steps.base import Attempt, Lengths, Proposal, Transition

NO_LIMIT = 2**31 - 1  # on iterations or evaluations, which are counted in int32

# `branch(needed, change, state, given)` is `change(state, given)` if needed, and else `state`.
Branch = Callable[[Array, Callable[[Any, Any], Any], Any, Any], Any]


def plain_branch(needed: Array, change: Callable[[T, Any], T], state: T, given: Any) -> T:
    return control.cond(needed, lambda: change(state, given), lambda: state)


class Observation(NamedTuple):
    """What the termination makes of a trial that it had asked for."""

    state: Any
    accept: Array | bool  # the run is to move there
    finding: Any = None


class Decision(NamedTuple):
    state: Any
    status: Array
    restart: Any  # the `Restart` that its step takes, or None if it never restarts a run
    stalled: Array | bool


class Extremes(NamedTuple):
    """What the first phase of a fit has seen, and the termination of the second needs to know."""

    largest_x: Array
    largest_gradient: Array


@node
class Termination:
    """It watches every pass, may ask for trials of its own, and gives the status."""

    maxiter: Array
    maxfun: Array
    eps: float = static()  # the rounding unit of the value or of x, whichever is coarser

    def begin(self, space: Space, x: Array) -> Any:
        """Its state at the start of a run."""
        raise NotImplementedError

    @property
    def hands_over(self) -> bool:
        """Whether its phase may give up, and leave the run to another."""
        return False

    def resume(
        self, state: Any, proposal: Proposal, space: Space, point: Point, notes: Any
    ) -> tuple[Any, Proposal]:
        """That state and the first trial, for a run that goes on from a phase with those notes."""
        raise NotImplementedError

    def is_probing(self, state: Any) -> Array | bool:
        """Whether the pending trial is its own, and not the step's."""
        return False

    def origin(self, state: Any, x: Array, direction: Array) -> Array:
        """Where the pending trial's ray begins."""
        return x

    def measure(
        self, state: Any, space: Space, old: Point, new: Point, direction: Array, nfev: Array
    ) -> Lengths:
        raise NotImplementedError

    def observe(self, state: Any, attempt: Attempt, branch: Branch) -> Observation:
        return Observation(state, False)

    def decide(self, observation: Observation, now: Transition) -> Decision:
        raise NotImplementedError

    def choose(
        self, decision: Decision, now: Transition, proposal: Proposal, branch: Branch
    ) -> tuple[Any, Proposal]:
        """Its state after the pass, and the next trial: the step's `proposal`, or a probe."""
        return decision.state, proposal

    def passes(self, gradient: Array) -> Array:
        """Whether this projected gradient alone makes a success."""
        return jnp.bool(False)

    def flat(self, state: Any, status: Array) -> Array | None:
        """If it looks for them: the variables that have no effect, or that have run off."""
        return None

    def on_kink(self, state: Any) -> Array | None:
        """If it looks for one: whether the gradient jumps at the point."""
        return None

    def notes(self, state: Any) -> Any:
        """What it leaves to the next phase."""
        return None

    def status(self, now: Transition, *endings: tuple[Array, Status]) -> Array:
        """The first of the `endings` that holds, or else a limit that is reached, or RUNNING."""
        return first_of(
            *endings,
            (now.nit >= self.maxiter, Status.MAX_ITERATIONS),
            (now.attempt.nfev >= self.maxfun, Status.MAX_EVALUATIONS),
        )
