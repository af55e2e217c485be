"""Termination with constraints: when the step can gain no more, a `Penalty` is examined.

A minimum of that is a success at a feasible point, and INFEASIBLE at any other. If the examination
finds a way down, the step begins again from there. With a `gtol`, success is the KKT test alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import node, static
from jaxqn.linalg.products import dot, is_within
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray, Space
from jaxqn.spaces.feasible import Feasible
from jaxqn.status import Status
from jaxqn.steps.base import Attempt, Lengths, Proposal, Transition
from jaxqn.steps.interior_point.step import Restart, feasible_of
from jaxqn.termination.base import Branch, Decision, Observation, Termination
from jaxqn.termination.constrained.observed import Observed, has_arrived, is_idle
from jaxqn.termination.constrained.penalty import Penalty
from jaxqn.termination.examination import stages
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.probe import NEGLIGIBLE, TARGET, Sample
from jaxqn.termination.examination.stages import Finding

_MOST_FAILURES = 4  # examinations in a row whose point is no better than an earlier one's
_LESS_VIOLATED = 0.9  # the factor by which the violation must shrink for a point to be better


class Rounds(NamedTuple):
    """Of the points that have been examined."""

    value: Array  # the least at a feasible one
    excess: Array  # of the constraints, at the least violated
    failures: Array  # since one was better than those
    start: Array  # the value of the present penalty, at its point


class Monitor(NamedTuple):
    observed: Observed
    rounds: Rounds
    penalty: Penalty
    probing: stages.State


@node
class KKT(Termination):
    """Its state is a `Monitor`."""

    gtol: Array | None
    x_eps: float = static()  # the rounding unit of x

    def begin(self, space: Space, x: Array) -> Monitor:
        blank, infinite = space.unevaluated(x), jnp.full((), jnp.inf, x.dtype)
        no = jnp.bool(False)
        rounds = Rounds(infinite, jnp.full_like(blank.units, jnp.inf), jnp.int32(0), infinite)
        penalty = Penalty(no, no, blank.multipliers, blank.units, blank.multipliers)
        observed = Observed.begin(x, blank.units.size)
        return Monitor(observed, rounds, penalty, stages.idle(x))

    def resume(
        self, state: Monitor, proposal: Proposal, space: Space, point: Point, notes: Observed
    ) -> tuple[Monitor, Proposal]:
        return state._replace(observed=notes), proposal

    def is_probing(self, state: Monitor) -> Array:
        return state.probing.under_way

    def origin(self, state: Monitor, x: Array, direction: Array) -> Array:
        return stages.origin(state.probing, x, direction)

    def measure(
        self, state: Monitor, space: Any, old: Point, new: Point, direction: Array, nfev: Array
    ) -> Lengths:
        return state.observed.measure(space.limits, old, new, direction, self.eps)

    def observe(self, state: Monitor, attempt: Attempt, branch: Branch) -> Observation:
        space, no = feasible_of(attempt), jnp.bool(False)
        at = self._candidate(state, space, attempt.old)
        stage = where(attempt.running, state.probing.stage, stages.OFF)
        probing = state.probing._replace(stage=stage)
        nothing = Finding(no, no, no, no, at.point.value, probing.noise.size, no, no)
        given = at, state.penalty.at(space.limits, attempt.point), attempt.followed, attempt.finite
        probing, found = branch(probing.under_way, _read_probe, (probing, nothing), given)
        # The last step to a minimum of the penalty would leave the constraints.
        moves = found.move & ~found.minimum
        strays = moves & state.penalty.strays(space.limits, attempt.point)
        probing = probing._replace(stage=where(strays, stages.OFF, probing.stage))
        found = found._replace(move=moves & ~strays, over=found.over | strays)
        return Observation(state._replace(probing=probing), found.move, found)

    def decide(self, observation: Observation, now: Transition) -> Decision:
        state, found, attempt = observation.state, observation.finding, now.attempt
        limits, point, penalty = feasible_of(attempt).limits, now.point, state.penalty
        observed = state.observed.after(limits, now, self.eps)
        feasible = observed.is_feasible(limits, point, self.eps)
        value = penalty.at(limits, point).value
        # The violation need not be least to its last digit, to be known as above zero.
        nearly = found.stepped & (state.rounds.start - value <= self.eps**0.5 * value)
        settled = found.minimum | nearly
        infeasible = penalty.of_violation & settled & (value > TARGET * found.noise) & ~feasible
        minimum = found.minimum & feasible & penalty.conclusive
        exhausted = found.over & (state.rounds.failures >= _MOST_FAILURES)
        # With a `gtol`, a minimum that has not met it is as far as rounding lets the run go.
        solved, too_fine = minimum, jnp.bool(False)
        if self.gtol is not None:
            solved = meets(self.gtol, now)
            too_fine = minimum & (state.rounds.failures > 0)
        status = self.status(
            now,
            (attempt.first & ~attempt.finite, Status.NONFINITE_START),
            (now.diverged | found.runs_off & ~penalty.of_violation, Status.UNBOUNDED),
            (solved, Status.CONVERGED),
            (too_fine, Status.PRECISION_LIMIT),
            (infeasible, Status.INFEASIBLE),
            (exhausted & observed.is_blocked(now.nit), Status.NONFINITE_REGION),
            (exhausted, Status.SEARCH_FAILED),
        )
        fall = jnp.maximum(state.rounds.start - value, found.noise)
        restarts = found.over & (status == Status.RUNNING)
        cold = penalty.of_violation | (state.rounds.failures >= _MOST_FAILURES - 1)
        waits = state.probing.under_way | is_idle(now, status)
        request = Restart(
            restarts, where(cold, jnp.inf, fall), restarts & penalty.of_violation, waits
        )
        stalled = ~found.over & observed.has_stalled(now)
        return Decision(
            state._replace(observed=observed.restarted(restarts)), status, request, stalled
        )

    def choose(
        self, decision: Decision, now: Transition, proposal: Proposal, branch: Branch
    ) -> tuple[Monitor, Proposal]:
        state, attempt, point = decision.state, now.attempt, now.point
        space = feasible_of(attempt)
        feasible = state.observed.is_feasible(space.limits, point, self.eps)
        arrived = has_arrived(now, proposal.ray.slope, self.gtol is not None)
        begins = decision.stalled | feasible & arrived
        begins &= ~state.probing.under_way & attempt.running & (decision.status == Status.RUNNING)

        state = select(begins, self._new_round(state, space, point, feasible), state)
        at, penalty = self._candidate(state, space, point), state.penalty
        noise = penalty.least_noise(state.observed.rounding(point, self.eps))
        probes = begins | state.probing.under_way
        probing, ray = branch(
            probes, _next_probe, (state.probing, proposal.ray), (at, begins, noise)
        )
        length = where(probes, probing.probe.step, proposal.length)
        return state._replace(probing=probing), Proposal(ray, length)

    def passes(self, gradient: Array) -> Array:
        return jnp.bool(False) if self.gtol is None else is_within(gradient, self.gtol)

    def flat(self, state: Monitor, status: Array) -> Array:
        found = (status == Status.CONVERGED) & (self.gtol is None)
        found |= (status == Status.UNBOUNDED) & state.probing.runs_off
        return state.probing.directions.flat & found

    def on_kink(self, state: Monitor) -> Array:
        return state.probing.directions.kinked & (self.gtol is None)

    def _new_round(self, state: Monitor, space: Feasible, point: Point, feasible: Array) -> Monitor:
        """For an examination that begins at this point."""
        value, excess, failures, _ = state.rounds
        observed, found = state.observed, point.constraints
        now = space.limits.excess(found.values)
        lower = feasible & (point.value < value - NEGLIGIBLE * state.probing.noise.size)
        violation, before = (jnp.sum(jnp.abs(a) / found.units) for a in (now, excess))
        nearer = ~feasible & (violation < _LESS_VIOLATED * before) & (value == jnp.inf)
        failures = where(lower | nearer | feasible & (value == jnp.inf), 0, failures + 1)
        given = observed.sizes, observed.curvature, failures, self.eps
        augmented = Penalty.augmented(space.limits, point, *given)
        penalty = select(feasible, augmented, Penalty.on_violation(point))
        value = where(feasible, jnp.minimum(value, point.value), value)
        start = penalty.at(space.limits, point).value
        rounds = Rounds(value, where(nearer, now, excess), failures, start)
        return state._replace(rounds=rounds, penalty=penalty)

    def _candidate(self, state: Monitor, space: Feasible, point: Point) -> Candidate:
        point, observed = state.penalty.at(space.limits, point), state.observed
        first = where(state.penalty.of_violation, state.rounds.start, observed.first_value)
        last = state.rounds.failures >= _MOST_FAILURES
        return Candidate(space.box, point, observed.largest_x, first, last, self.eps, self.x_eps)


def meets(gtol: Array, now: Transition) -> Array:
    """The KKT test."""
    residuals = feasible_of(now.attempt).limits.residuals(now.point.constraints)
    return is_within(now.gradient, gtol) & is_within(residuals, gtol)


@jax.jit
def _read_probe(state: tuple[stages.State, Finding], given: tuple) -> tuple[stages.State, Finding]:
    at, probe, followed, finite = given
    secant = at.space.secant(at.point, probe, followed.ray, followed.length)
    change = where(finite & jnp.isfinite(probe.value), probe.value - at.point.value, jnp.inf)
    return stages.advance(state[0], Sample.of(at, secant, change), at)


@jax.jit
def _next_probe(state: tuple[stages.State, Ray], given: tuple) -> tuple[stages.State, Ray]:
    at, begins, least_noise = given
    # A violation that has faded outwards has not ended the run, and says nothing of the next point.
    begun = stages.begun(state[0], at, least_noise)._replace(runs_off=jnp.bool(False))
    probing = select(begins, begun, state[0])
    direction = stages.direction(probing, at)
    return probing, Ray(direction, dot(at.space.project(at.point), direction))
