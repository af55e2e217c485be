"""The part of a run with constraints that comes before its first examination."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import select
from jaxqn.arrays.trees import node
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray, Space
from jaxqn.status import Status
from jaxqn.steps.base import Lengths, Proposal, Transition
from jaxqn.steps.interior_point.step import Restart, feasible_of
from jaxqn.termination.base import Branch, Decision, Observation, Termination
from jaxqn.termination.constrained.observed import Observed, has_arrived, is_idle
from jaxqn.termination.constrained.rule import KKT, meets


@node
class Approach(Termination):
    """It gives up where `KKT` would begin an examination. Its state is what it has `Observed`."""

    gtol: Array | None

    @classmethod
    def of(cls, final: KKT) -> "Approach":
        return cls(final.maxiter, final.maxfun, final.eps, final.gtol)

    @property
    def hands_over(self) -> bool:
        return True

    def begin(self, space: Space, x: Array) -> Observed:
        return Observed.begin(x, space.unevaluated(x).values.size)

    def measure(
        self, state: Observed, space: Any, old: Point, new: Point, direction: Array, nfev: Array
    ) -> Lengths:
        return state.measure(space.limits, old, new, direction, self.eps)

    def decide(self, observation: Observation, now: Transition) -> Decision:
        attempt, no = now.attempt, jnp.bool(False)
        observed = observation.state.after(feasible_of(attempt).limits, now, self.eps)
        status = self.status(
            now,
            (attempt.first & ~attempt.finite, Status.NONFINITE_START),
            (now.diverged, Status.UNBOUNDED),
            (no if self.gtol is None else meets(self.gtol, now), Status.CONVERGED),
        )
        request = Restart(no, jnp.zeros_like(now.point.value), no, is_idle(now, status))
        return Decision(observed, status, request, observed.has_stalled(now))

    def choose(
        self, decision: Decision, now: Transition, proposal: Proposal, branch: Branch
    ) -> tuple[Observed, Proposal]:
        feasible = decision.state.is_feasible(feasible_of(now.attempt).limits, now.point, self.eps)
        arrived = has_arrived(now, proposal.ray.slope, self.gtol is not None)
        done = (decision.stalled | feasible & arrived) & now.attempt.running
        assert now.attempt.followed.given_up is not None
        done |= now.attempt.followed.given_up
        ray = select(done, Ray.nowhere(now.point.x), proposal.ray)
        return decision.state, Proposal(ray, proposal.length, done)

    def notes(self, state: Observed) -> Observed:
        return state
