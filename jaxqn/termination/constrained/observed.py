"""What is remembered of a run with constraints: its sizes, its noise and its progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import is_positive, where
from jaxqn.linalg.products import dot, matvec, max_norm, norm
from jaxqn.problem.objective import Point
from jaxqn.search.base import negligible_reduction, relative_length
from jaxqn.spaces.feasible import Limits, sizes_of_terms
from jaxqn.status import Status
from jaxqn.steps.base import Attempt, Lengths, Transition
from jaxqn.termination.progress import ROUNDING_UNITS, divergence_limit, is_diverging

_PATIENCE = 16  # iterations without progress before a stall, and a quarter of the run so far
_SHORT_PATIENCE = 2  # while x stands still, since only the slacks and the multipliers need time
_PROGRESS = 0.9  # the factor by which a violation or a predicted gain must shrink
_DECAY = 0.5  # of what was measured, with each move
_NEARLY_FEASIBLE = 0.01  # of its terms: the violation up to which a diverging run is UNBOUNDED
_SHORTEST_SECANT = 0.75  # the power of eps below which a step shows more rounding than curvature


class Observed(NamedTuple):
    largest_x: Array
    first_value: Array
    noise: Array  # in each constraint, beyond what the sizes of its terms explain
    curvature: Array  # of the objective, for a step as long as `largest_x`
    last_nonfinite: Array  # the last iteration in which a trial was NaN or infinite
    best: Array  # since the last restart: the least value, violation and predicted gain
    idle_iterations: Array  # since one of those fell
    divergence_limit: Array

    @classmethod
    def begin(cls, x: Array, count: int) -> "Observed":
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        noise, best = jnp.zeros(count, x.dtype), jnp.full(3, jnp.inf, x.dtype)
        limit = divergence_limit(jnp.abs(x))
        return cls(jnp.abs(x), zero, noise, zero, none - _PATIENCE - 1, best, none, limit)

    @property
    def sizes(self) -> Array:
        return where(is_positive(self.largest_x), self.largest_x, 1)

    def rounding(self, point: Point, eps: float) -> Array:
        """Of each constraint. A variable that tends to zero is not asked to reach it."""
        magnitude = jnp.abs(point.x) + eps**0.5 * self.largest_x
        values, jacobian, *_ = point.constraints
        return eps * sizes_of_terms(values, jacobian, magnitude) + self.noise

    def is_feasible(self, limits: Limits, point: Point, eps: float) -> Array:
        """To rounding, and with each constraint that has a multiplier on its limit."""
        residuals = jnp.abs(limits.residuals(point.constraints))
        return jnp.all(residuals <= ROUNDING_UNITS * self.rounding(point, eps))

    def is_blocked(self, nit: Array) -> Array:
        return nit - self.last_nonfinite <= _PATIENCE

    def measure(
        self, limits: Limits, old: Point, new: Point, direction: Array, eps: float
    ) -> Lengths:
        magnitude = jnp.maximum(jnp.abs(old.x), eps * self.largest_x)
        size, (values, jacobian, *_) = jnp.sum(jnp.abs(new.x)), new.constraints
        terms = sizes_of_terms(values, jacobian, jnp.abs(new.x))
        near = jnp.abs(limits.excess(values)) <= _NEARLY_FEASIBLE * terms
        diverging = is_diverging(size, new.value, self.divergence_limit) & near.all()
        length = relative_length(direction, magnitude)
        return Lengths(jnp.bool(False), length, jnp.isfinite(size), diverging)

    def has_stalled(self, now: Transition) -> Array:
        patience = where(_is_still(now.attempt), _SHORT_PATIENCE, _PATIENCE + (now.nit >> 2))
        return ~now.attempt.first & now.search_failed | (self.idle_iterations > patience)

    def restarted(self, restarts: Array) -> "Observed":
        idle = where(restarts, 0, self.idle_iterations)
        return self._replace(best=where(restarts, jnp.inf, self.best), idle_iterations=idle)

    def after(self, limits: Limits, now: Transition, eps: float) -> "Observed":
        attempt, point = now.attempt, now.point
        noise, curvature = self._measured(now, eps)
        noise = jnp.maximum(noise, self._shared_rounding(limits, point, eps))
        decay = where(now.moved, jnp.full_like(curvature, _DECAY), 1)

        excess = limits.excess(point.constraints.values) / point.constraints.units
        figures = jnp.stack([point.value, norm(excess), -attempt.followed.ray.slope])
        value, *others = self.best
        needed = [
            value - ROUNDING_UNITS * eps * jnp.abs(point.value),
            *(_PROGRESS * a for a in others),
        ]
        stepped = now.moved & attempt.own
        fell = stepped & (figures < jnp.stack(needed))
        return self._replace(
            largest_x=jnp.maximum(self.largest_x, jnp.abs(point.x)),
            first_value=where(attempt.first, point.value, self.first_value),
            noise=jnp.maximum(decay * self.noise, noise),
            curvature=jnp.maximum(decay * self.curvature, curvature),
            last_nonfinite=where(attempt.finite, self.last_nonfinite, now.nit),
            best=where(fell, figures, self.best),
            idle_iterations=where(fell.any(), 0, self.idle_iterations + stepped.astype(jnp.int32)),
        )

    def _shared_rounding(self, limits: Limits, point: Point, eps: float) -> Array:
        """The residuals that persist, if another constraint's rounding could have caused them.

        Dependent constraints disagree by the rounding of the largest, and the step spreads that.
        """
        values, jacobian, _, units = point.constraints
        largest = max_norm(eps * sizes_of_terms(values, jacobian, jnp.abs(point.x)) / units)
        residuals = jnp.abs(limits.residuals(point.constraints))
        persists = self.idle_iterations >= _PATIENCE
        return where(persists & (residuals <= largest * units), residuals, 0)

    def _measured(self, now: Transition, eps: float) -> tuple[Array, Array]:
        """What the trial has shown of the constraints' noise, and of the objective's curvature."""
        attempt, s = now.attempt, now.attempt.secant.s
        old, new = attempt.old.constraints, attempt.point.constraints
        length, usable = max_norm(s / self.sizes), attempt.finite & ~attempt.first
        bend = matvec(new.jacobian - old.jacobian, s)
        error = jnp.abs(new.values - old.values - matvec(old.jacobian, s) - bend / 2)
        # On a short step the error of the trapezoid rule is noise, unless it is a jump.
        most = eps**0.5 * matvec(jnp.abs(old.jacobian), jnp.abs(attempt.old.x))
        is_noise = usable & (length <= eps**0.5) & (jnp.abs(bend) < error) & (error <= most)
        curvature = dot(jnp.abs(attempt.secant.y), self.sizes) / length
        is_long = usable & (length > eps**_SHORTEST_SECANT)
        return where(is_noise, error, 0), where(is_long, curvature, 0)


def has_arrived(now: Transition, slope: Array, to_gtol: bool) -> Array:
    """Whether the last step and the next, which has that slope, have nothing to gain."""
    attempt, point = now.attempt, now.point
    gain = jnp.maximum(-attempt.followed.ray.slope, -slope)
    least = negligible_reduction(point.value, point.gradient, now.magnitude, *attempt.eps)
    is_done = (gain <= least) & (not to_gtol)
    is_done |= _is_still(attempt) & (gain <= least / attempt.eps[0] ** 0.5)
    return now.moved & attempt.own & is_done


def is_idle(now: Transition, status: Array) -> Array:
    """Whether the run has ended with nothing for the step to learn."""
    return (status != Status.RUNNING) & ~now.moved & ~now.attempt.first


def _is_still(attempt: Attempt) -> Array:
    """Whether the step is too short to move x."""
    return attempt.own & (attempt.lengths.relative_step <= ROUNDING_UNITS * attempt.eps[1])
