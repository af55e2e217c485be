"""Termination without a `gtol`: when the run can gain no more, its point is examined.

The probes take the place of the search's trials. So the program holds one copy of the objective,
and in a batch some problems descend while others are examined.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import node, static
from jaxqn.compat.xla import fusion_barrier
from jaxqn.curvature.initial import MOST_SCALED_BY_X0
from jaxqn.linalg.products import dot
from jaxqn.problem.objective import Point
from jaxqn.search.base import negligible_reduction
from jaxqn.spaces.base import Ray, Space
from jaxqn.status import Status
from jaxqn.steps.base import Attempt, Lengths, Proposal, Transition
from jaxqn.termination.base import Branch, Decision, Extremes, Observation, Termination
from jaxqn.termination.examination import stages
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.probe import Sample, change_in
from jaxqn.termination.examination.stages import Finding
from jaxqn.termination.progress import RESTART_KINDS, ROUNDING_UNITS, Progress

# An examination can find a lower point that the search then makes nothing of, as under a wrong
# gradient. That counts as one futile restart. One that finds no lower point counts as this many.
_FRUITLESS = 3
_MOST_FUTILE = RESTART_KINDS * _FRUITLESS
_LAST_NOISE_FACTOR = 4  # the last examination before a failure allows this many times the noise
_MATRICES: dict[str, Any] = {"directions": None, "valley": None}


class Monitor(NamedTuple):
    progress: Progress
    probing: stages.State


@node
class Examination(Termination):
    """Its state is a `Monitor`."""

    x_eps: float = static()  # the rounding unit of x

    def begin(self, space: Space, x: Array) -> Monitor:
        progress = Progress.begin(space.magnitude(x), track_x=True)
        return Monitor(progress, stages.idle(x))

    def resume(
        self,
        state: Monitor,
        proposal: Proposal,
        space: Space,
        point: Point,
        notes: Extremes | Progress,
    ) -> tuple[Monitor, Proposal]:
        return state._replace(progress=state.progress._replace(**notes._asdict())), proposal

    def is_probing(self, state: Monitor) -> Array:
        return state.probing.under_way

    def origin(self, state: Monitor, x: Array, direction: Array) -> Array:
        return stages.origin(state.probing, x, direction)

    def measure(
        self, state: Monitor, space: Space, old: Point, new: Point, direction: Array, nfev: Array
    ) -> Lengths:
        return state.progress.measure(space, old, new, direction, nfev, self.eps)

    def observe(self, state: Monitor, attempt: Attempt, branch: Branch) -> Observation:
        point, no = attempt.old, jnp.bool(False)
        probing = state.probing._replace(
            stage=where(attempt.running, state.probing.stage, stages.OFF)
        )
        nothing = Finding(no, no, no, no, point.value, probing.noise.size, no, no)
        given = self._candidate(state, attempt.space, point), attempt.secant, change_in(attempt)
        probing, finding = branch(probing.under_way, _read_probe, (probing, nothing), given)
        return Observation(state._replace(probing=probing), finding.move, finding)

    def decide(self, observation: Observation, now: Transition) -> Decision:
        (before, probing), finding = observation.state, observation.finding
        assessment = before.assess(now, self.eps, ROUNDING_UNITS)
        # A stall begins an examination, and it is the end of that which may restart the run. If
        # both the search and Newton's step have gained, the curvature is sound, and is kept.
        gained = finding.over & (finding.value < before.restart_value - finding.noise)
        futile = fusion_barrier(where(gained | finding.stepped, 0, before.futile_restarts))
        unsettled = finding.over & ~finding.minimum
        exhausted = unsettled & (futile >= _MOST_FUTILE)
        restart = unsettled & ~exhausted & ~(gained & finding.stepped)
        futile += where(restart, where(finding.move, jnp.int32(1), _FRUITLESS), 0)
        progress = assessment.progress.after(now, restart, futile, finding.over)
        last_nonfinite = where(finding.far, before.last_nonfinite, progress.last_nonfinite)
        progress = progress._replace(last_nonfinite=last_nonfinite)

        status = self.status(
            now,
            (now.attempt.first & ~now.attempt.finite, Status.NONFINITE_START),
            (now.diverged | finding.runs_off, Status.UNBOUNDED),
            (finding.minimum, Status.CONVERGED),
            *progress.failures(now, exhausted),
        )
        goes_on = (status == Status.RUNNING) & (assessment.relative_gradient > 0)
        request = progress.request(now, restart, finding.over, goes_on, takes_units_from_x0(now))
        return Decision(Monitor(progress, probing), status, request, assessment.stalled)

    def choose(
        self, decision: Decision, now: Transition, proposal: Proposal, branch: Branch
    ) -> tuple[Monitor, Proposal]:
        state, slope, gradient = decision.state, proposal.ray.slope, now.gradient
        at = self._candidate(state, now.attempt.space, now.point)
        begins = is_candidate(state.progress, decision.stalled, now, slope)
        begins = fusion_barrier(begins & ~state.probing.under_way)
        probes = begins | state.probing.under_way
        # The matrices go in as an input only, so that the branch does not copy them.
        matrices = {name: getattr(state.probing, name) for name in _MATRICES}
        rest, given = state.probing._replace(**_MATRICES), (matrices, at, gradient, begins)
        probing, ray = branch(probes, _next_probe, (rest, proposal.ray), given)
        chosen = Proposal(ray, where(probes, probing.probe.step, proposal.length))
        return state._replace(probing=probing._replace(**matrices)), chosen

    def flat(self, state: Monitor, status: Array) -> Array:
        found = (status == Status.CONVERGED) | state.probing.runs_off
        return state.probing.directions.flat & found

    def on_kink(self, state: Monitor) -> Array:
        return state.probing.directions.kinked

    def _candidate(self, state: Monitor, space: Space, point: Point) -> Candidate:
        largest_x, first_value = state.progress.largest_x, state.progress.first_value
        assert largest_x is not None
        last = state.progress.futile_restarts >= _MOST_FUTILE
        return Candidate(space, point, largest_x, first_value, last, self.eps, self.x_eps)


def takes_units_from_x0(now: Transition) -> bool:
    return now.gradient.size <= MOST_SCALED_BY_X0


def is_candidate(progress: Progress, stalled: Array | bool, now: Transition, slope: Array) -> Array:
    """Whether the run has stalled, or the next step, which has that slope, has nothing to gain."""
    least = negligible_reduction(now.point.value, now.gradient, now.magnitude, *now.attempt.eps)
    nothing_to_gain = ~(jnp.abs(slope) > least) & ~progress.just_restarted | (slope == 0)
    return (stalled | nothing_to_gain) & now.attempt.running


# These two are jitted so that they are traced once for all objectives of one size.


@jax.jit
def _read_probe(state: tuple[stages.State, Finding], given: tuple) -> tuple[stages.State, Finding]:
    at, secant, change = given
    return stages.advance(state[0], fusion_barrier(Sample.of(at, secant, change)), at)


@jax.jit
def _next_probe(state: tuple[stages.State, Ray], given: tuple) -> tuple[stages.State, Ray]:
    matrices, at, gradient, begins = given
    probing = state[0]._replace(**matrices)
    least_noise = where(at.last_chance, _LAST_NOISE_FACTOR * probing.noise.size, 0)
    probing = select(begins, stages.begun(probing, at, least_noise), probing)
    direction = fusion_barrier(stages.direction(probing, at))
    return probing._replace(**_MATRICES), Ray(direction, dot(gradient, direction))
