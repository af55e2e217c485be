"""Stalls and restarts, which both forms of termination share.

A run *stalls* when its search fails, its steps no longer move x, or neither the value nor the
gradient improves for a while. A stall alone proves nothing, since the curvature may be wrong. So
the run restarts from a diagonal, in turn from two that do not depend on units: the size of each
variable, and the inverse of the largest gradient seen in it. When neither brings a gain, the run
is *exhausted*.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import is_positive, skip_if_large, where
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg.products import max_norm
from jaxqn.problem.objective import Point
from jaxqn.search.base import relative_length
from jaxqn.spaces.base import Space
from jaxqn.status import Status
from jaxqn.steps.base import Lengths, Restart, Transition

RESTART_KINDS = 2  # the two diagonals
ROUNDING_UNITS = 4  # a change of up to this many is no change
_PATIENCE = 8  # iterations without improvement before a stall
_PATIENCE_SHIFT = 3  # 1 / 2^3 of the run so far is added to those, since long runs have long lulls
_GRADIENT_PROGRESS = 0.7  # a gradient must shrink by this factor to count, as noise seldom does
_INSPECTION_PERIOD = 8  # long vectors are measured at least this often. A power of 2
_DIVERGENCE_POWER = -2.5  # x is on its way to infinity once it has grown by eps to this power
_FIRST_SHARE = 0.1  # of each variable, for a first step in units that are taken from x0
_RESTART_SHARE = 0.01  # the first step after a stall is short, since the point is probably good


class Progress(NamedTuple):
    """What is remembered of the run so far."""

    largest_gradient: Array  # of each entry, in absolute value
    largest_x: Array | None  # of each variable's magnitude, if the termination needs that
    divergence_limit: Array  # on the 1-norm of x
    first_value: Array
    restart_value: Array  # the value at the last restart
    best_value: Array
    best_gradient: Array  # the least 1-norm of the gradient, relative to the largest
    idle_iterations: Array  # since the value or the gradient last improved
    restarts: Array
    futile_restarts: Array  # since the value last fell
    just_restarted: Array  # there has been no finite trial since
    last_nonfinite: Array  # the last iteration in which a trial was NaN or infinite

    @classmethod
    def begin(cls, magnitude: Array, track_x: bool) -> "Progress":
        zero, none = jnp.zeros((), magnitude.dtype), jnp.int32(0)
        limits = jnp.finfo(magnitude.dtype)
        return cls(
            largest_gradient=jnp.full_like(magnitude, limits.tiny),
            largest_x=magnitude if track_x else None,
            divergence_limit=divergence_limit(magnitude),
            first_value=zero,
            restart_value=zero,
            best_value=zero,
            best_gradient=zero + jnp.inf,
            idle_iterations=none,
            restarts=none,
            futile_restarts=none,
            just_restarted=jnp.bool(False),
            last_nonfinite=none - _PATIENCE - 1,
        )

    def measure(
        self, space: Space, old: Point, new: Point, direction: Array, nfev: Array, eps: float
    ) -> Lengths:
        def norms() -> tuple[Array, Array]:
            magnitude = space.magnitude(old.x)
            if self.largest_x is not None:  # else a variable that tends to zero would never settle
                magnitude = jnp.maximum(magnitude, eps * self.largest_x)
            return relative_length(direction, magnitude), jnp.sum(space.magnitude(new.x))

        due = nfev & (_INSPECTION_PERIOD - 1) == 1
        routine = self._falls(new.value, eps) & ~self.just_restarted & ~due
        unknown = jnp.full_like(new.value, jnp.inf), jnp.zeros_like(new.value)
        relative_step, x_norm = skip_if_large(new.x.size, ~routine, norms, unknown)
        diverging = is_diverging(x_norm, new.value, self.divergence_limit)
        return Lengths(routine, relative_step, jnp.isfinite(x_norm), diverging)

    def assess(self, now: Transition, eps: float, least_step: float) -> "Assessment":
        """Note what the pass did. A step below `least_step` rounding units of x is a stall."""
        first, value, sizes = now.attempt.first, now.point.value, self._sizes(now)
        fell = fusion_barrier(first | self._falls(value, eps))
        shrank = sizes.gradient_norm < _GRADIENT_PROGRESS * self.best_gradient
        idle = where(fell | shrank, 0, self.idle_iterations + now.accepted.astype(jnp.int32))
        still = now.attempt.lengths.relative_step <= eps * least_step
        stuck = now.search_failed | (idle > _PATIENCE + (now.nit >> _PATIENCE_SHIFT))
        progress = self._replace(
            largest_gradient=sizes.largest_gradient,
            largest_x=sizes.largest_x,
            first_value=where(first, value, self.first_value),
            best_value=where(fell, value, self.best_value),
            best_gradient=where(shrank, sizes.gradient_norm, self.best_gradient),
            idle_iterations=idle,
            last_nonfinite=where(now.attempt.finite, self.last_nonfinite, now.nit),
        )
        stalled = fusion_barrier(~fell & stuck | ~first & still)
        return Assessment(progress, fell, stalled, sizes.steepest)

    def after(self, now: Transition, restart: Array, futile: Array, afresh: Array) -> "Progress":
        """Once it is decided whether to `restart`, and whether gains are measured `afresh`."""
        return self._replace(
            restart_value=where(now.attempt.first | afresh, now.point.value, self.restart_value),
            idle_iterations=where(afresh, 0, self.idle_iterations),
            restarts=self.restarts + restart.astype(jnp.int32),
            futile_restarts=futile,
            just_restarted=restart | (self.just_restarted & ~now.attempt.finite),
        )

    def failures(self, now: Transition, exhausted: Array) -> list[tuple[Array, Status]]:
        """The endings of an exhausted run."""
        blocked = now.nit - self.last_nonfinite <= _PATIENCE
        return [(exhausted & blocked, Status.NONFINITE_REGION), (exhausted, Status.SEARCH_FAILED)]

    def request(
        self, now: Transition, restart: Array, new_search: Any, goes_on: Array, from_x0: bool
    ) -> Restart:
        """`goes_on` is true if the status is still RUNNING, and the gradient is not all zeros."""
        diagonal = functools.partial(self._diagonal, now, from_x0)
        return Restart(restart, new_search, goes_on & now.attempt.running, diagonal, from_x0)

    def _diagonal(self, now: Transition, from_x0: bool, first: Array) -> Array:
        """The inverse Hessian for the `first` step, or else for the short step after a stall."""
        magnitude = now.magnitude
        by_size = where(is_positive(magnitude), magnitude, 1)
        span = jnp.abs(now.point.value) + jnp.abs(self.first_value - now.point.value)
        by_gradient = where(
            is_positive(jnp.abs(now.gradient)), span / self.largest_gradient, by_size
        )
        scale = where(self.restarts & 1, by_size, by_gradient)
        scale = fusion_barrier(where(first, by_size if from_x0 else 1, scale))
        first_length = jnp.asarray(_FIRST_SHARE if from_x0 else 1, scale.dtype)
        length = where(first, first_length, _RESTART_SHARE)
        return scale * (scale * (length / max_norm(scale * now.gradient)))

    def _falls(self, value: Array, eps: float) -> Array:
        return value < self.best_value - ROUNDING_UNITS * eps * jnp.abs(value)

    def _sizes(self, now: Transition) -> "_Sizes":
        sampled = now.accepted | (self.just_restarted & now.attempt.finite)

        def measured() -> _Sizes:
            seen = where(sampled, jnp.abs(now.attempt.point.gradient), 0)
            gradient = fusion_barrier(jnp.maximum(self.largest_gradient, seen))
            x = None if self.largest_x is None else jnp.maximum(self.largest_x, now.magnitude)
            shares = jnp.abs(now.gradient) / gradient
            return _Sizes(gradient, x, jnp.sum(shares), jnp.max(shares))

        unknown = jnp.full_like(now.point.value, jnp.inf)
        unchanged = _Sizes(self.largest_gradient, self.largest_x, unknown, unknown)
        return skip_if_large(now.gradient.size, ~now.attempt.lengths.routine, measured, unchanged)


def divergence_limit(magnitude: Array) -> Array:
    """On the 1-norm of x, for a start of that magnitude."""
    growth = float(jnp.finfo(magnitude.dtype).eps) ** _DIVERGENCE_POWER
    return growth * jnp.maximum(jnp.sum(magnitude), 1)


def is_diverging(x_norm: Array, value: Array, limit: Array) -> Array:
    limits = jnp.finfo(value.dtype)
    return (x_norm > limit) | (value < limits.min * limits.eps)


class Assessment(NamedTuple):
    """How the run stands after a pass."""

    progress: Progress
    fell: Array  # the value has reached a new low
    stalled: Array
    relative_gradient: Array  # its largest entry, each against the largest seen


class _Sizes(NamedTuple):
    largest_gradient: Array
    largest_x: Array | None
    gradient_norm: Array  # the sum of its entries, each against the largest seen
    steepest: Array  # the greatest of those entries
