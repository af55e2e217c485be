"""Whether a run is still getting anywhere, and how it restarts when it is not.

A run *stalls* when its search fails, its steps no longer move x, or neither the value nor the
gradient improves for a while. A stall alone proves nothing: the curvature may be wrong. So the
run restarts from a diagonal, in turn from two that are free of units: the size of each variable,
and the inverse of the largest gradient seen in it. Only when both bring nothing is it *exhausted*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.linalg import max_norm
from jaxqn.arrays.ops import lazily, once, where
from jaxqn.arrays.trees import node, static
from jaxqn.search.base import relative_length, value_noise

PATIENCE = 8  # idle iterations before a stall
_PATIENCE_SHIFT = 3  # to which 1 / 2^3 of the run so far is added, since long runs have long lulls
_RESTART_KINDS = 2  # the two diagonals
_ROUNDING_UNITS = 4  # a change of up to this many is no change
_ROUNDING_UNITS_TO_GTOL = 0.25  # a `gtol` may hang on the last bit of x
_GRADIENT_PROGRESS = 0.7  # a gradient must shrink by this factor to count, as noise seldom does
_INSPECTION_PERIOD = 8  # long vectors are inspected at least this often. A power of 2
_DIVERGENCE_POWER = -2.5  # x is on its way to infinity once it has grown by eps to this power
_SMALL_FIT = 32  # variables
_OPENING_SHARE = 0.1  # of each variable, for the first step of a small fit
_PROBING_SHARE = 0.01  # the first step after a stall is short, since the point is probably good


class Progress(NamedTuple):
    """What is remembered of the run so far."""

    largest_gradient: Array  # of each entry, in absolute value
    largest_x: Array | None  # likewise. Kept only without a `gtol`
    divergence_limit: Array  # on the 1-norm of x
    first_value: Array
    restart_value: Array
    best_value: Array
    best_gradient: Array  # the least 1-norm of the gradient, relative to the largest
    idle_iterations: Array  # since the value or the gradient last improved
    restarts: Array
    futile_restarts: Array  # since the value last fell
    just_restarted: Array  # there has been no finite trial since
    last_nonfinite: Array  # the last iteration in which a trial was NaN or infinite

    @property
    def confirming(self) -> Array:
        """Whether the point looks like the end, and restarts are putting that to the test."""
        return self.futile_restarts > 0


class Event(NamedTuple):
    """What a pass did."""

    first: Array
    routine: Array  # plain descent, on which a long vector need not be inspected
    accepted: Array
    search_failed: Array
    diverged: Array
    finite: Array  # the trial point, its value and its gradient
    trial_gradient: Array
    relative_step: Array  # the length of the search's direction, relative to x
    value: Array  # from here on: of the point that the run is now at
    gradient: Array  # projected
    magnitude: Callable[[], Array]
    nit: Array
    nfev: Array


class Assessment(NamedTuple):
    """How the run stands after a pass."""

    progress: Progress
    restart: Array
    exhausted: Array  # it has stalled, and no restart is left to try
    relative_gradient: Array  # its largest entry, each against the largest seen


@node
class Rule:
    """The limits of a run, and its decision to restart."""

    gtol: Array | None
    maxiter: Array
    maxfun: Array
    eps: float = static()
    restarts: bool = static(default=True)

    def begin(self, magnitude: Array) -> Progress:
        zero, none = jnp.zeros((), magnitude.dtype), jnp.int32(0)
        limits = jnp.finfo(magnitude.dtype)
        growth = float(limits.eps) ** _DIVERGENCE_POWER
        return Progress(
            largest_gradient=jnp.full_like(magnitude, limits.tiny),
            largest_x=magnitude if self.gtol is None else None,
            divergence_limit=growth * jnp.maximum(jnp.sum(magnitude), 1),
            first_value=zero,
            restart_value=zero,
            best_value=zero,
            best_gradient=zero + jnp.inf,
            idle_iterations=none,
            restarts=none,
            futile_restarts=none,
            just_restarted=jnp.bool(False),
            last_nonfinite=none - PATIENCE - 1,
        )

    def relative_step(self, progress: Progress, magnitude: Array, direction: Array) -> Array:
        if progress.largest_x is not None:  # else a variable that tends to zero would never settle
            magnitude = jnp.maximum(magnitude, self.eps * progress.largest_x)
        return relative_length(direction, magnitude)

    def is_routine(self, progress: Progress, value: Array, nfev: Array) -> Array:
        due = nfev & (_INSPECTION_PERIOD - 1) == 1
        return self._falls(progress, value) & ~progress.just_restarted & ~due

    def diverges(self, progress: Progress, x_norm: Array, value: Array) -> Array:
        limits = jnp.finfo(value.dtype)
        return (x_norm > progress.divergence_limit) | (value < limits.min * limits.eps)

    def _falls(self, progress: Progress, value: Array) -> Array:
        return value < progress.best_value - _ROUNDING_UNITS * self.eps * jnp.abs(value)

    def assess(self, before: Progress, event: Event) -> Assessment:
        """Note what the pass did, and decide whether to restart."""
        first, value = event.first, event.value
        largest_gradient, largest_x, gradient_norm, relative_gradient = _inspect(before, event)
        fell = once(first | self._falls(before, value))
        shrank = gradient_norm < _GRADIENT_PROGRESS * before.best_gradient
        idle = where(fell | shrank, 0, before.idle_iterations + event.accepted.astype(jnp.int32))
        stalled = self._stalls(event, fell, idle)

        gained = value < before.restart_value - value_noise(value, value, self.eps)
        futile = once(where(gained, 0, before.futile_restarts))
        exhausted = stalled & ~fell & (futile >= (_RESTART_KINDS if self.restarts else 0))
        restart = stalled & ~exhausted & self.restarts
        progress = before._replace(
            largest_gradient=largest_gradient,
            largest_x=largest_x,
            first_value=where(first, value, before.first_value),
            restart_value=where(first | restart, value, before.restart_value),
            best_value=where(fell, value, before.best_value),
            best_gradient=where(shrank, gradient_norm, before.best_gradient),
            idle_iterations=where(restart, 0, idle),
            restarts=before.restarts + restart.astype(jnp.int32),
            futile_restarts=futile + restart.astype(jnp.int32),
            just_restarted=restart | (before.just_restarted & ~event.finite),
            last_nonfinite=where(event.finite, before.last_nonfinite, event.nit),
        )
        return Assessment(progress, restart, exhausted, relative_gradient)

    def _stalls(self, event: Event, fell: Array, idle: Array) -> Array:
        units = _ROUNDING_UNITS if self.gtol is None else _ROUNDING_UNITS_TO_GTOL
        still = event.relative_step <= self.eps * units
        stuck = event.search_failed | (idle > PATIENCE + (event.nit >> _PATIENCE_SHIFT))
        return once(~fell & stuck | ~event.first & still)

    def x0_gives_units(self, size: int) -> bool:
        """Whether x0 is taken to tell the units of the variables, as in a small fit.

        The start of a network is random, and a `gtol` treats all variables as being in one unit.
        """
        return self.gtol is None and size <= _SMALL_FIT

    def diagonal(self, progress: Progress, event: Event, opening: Array) -> Array:
        """The inverse Hessian for an `opening` step, or else for the short probe after a stall."""
        magnitude = event.magnitude()
        by_size = where(magnitude > 0, magnitude, 1)
        span = jnp.abs(event.value) + jnp.abs(progress.first_value - event.value)
        by_gradient = where(event.gradient != 0, span / progress.largest_gradient, by_size)
        scale = where(progress.restarts & 1, by_size, by_gradient)
        has_units = self.x0_gives_units(magnitude.size)
        scale = once(where(opening, by_size if has_units else 1, scale))
        first_length = jnp.asarray(_OPENING_SHARE if has_units else 1, scale.dtype)
        length = where(opening, first_length, _PROBING_SHARE)
        return scale * (scale * (length / max_norm(scale * event.gradient)))


def _inspect(before: Progress, event: Event) -> tuple[Array, Array | None, Array, Array]:
    """The largest gradient and x so far, and the gradient's 1-norm and max-norm against its own."""
    sampled = event.accepted | (before.just_restarted & event.finite)

    def measure() -> tuple[Array, Array | None, Array, Array]:
        seen = where(sampled, jnp.abs(event.trial_gradient), 0)
        gradient = once(jnp.maximum(before.largest_gradient, seen))
        x = None if before.largest_x is None else jnp.maximum(before.largest_x, event.magnitude())
        shares = jnp.abs(event.gradient) / gradient
        return gradient, x, jnp.sum(shares), jnp.max(shares)

    unknown = jnp.full((), jnp.inf, event.value.dtype)
    unchanged = before.largest_gradient, before.largest_x, unknown, unknown
    return lazily(event.gradient.size, ~event.routine, measure, unchanged)
