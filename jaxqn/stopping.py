"""When to restart, when to stop, and with what verdict.

A run *stalls* when its search fails, its steps no longer move x, or neither the value nor the
gradient improves for a while. A stall alone proves nothing: the curvature may be wrong. So the
run restarts from a diagonal, in turn from two that are free of units: the size of each variable,
and the inverse of the largest gradient seen in it. Only when both bring nothing is the run over,
and it has converged only if every entry of the gradient is tiny against that largest one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.linalg import max_norm
from jaxqn.ops import lazily, once, where
from jaxqn.status import Status, first_of
from jaxqn.trees import node, static

_SMALL_FIT = 32  # variables
_PATIENCE = 8  # idle iterations, to which an eighth of the run so far is added


class Watch(NamedTuple):
    """What the rule remembers of the run."""

    peak: Array  # the largest size of each entry of the gradient
    reach: Array | None  # the largest size of each variable
    horizon: Array  # beyond this size, x is on its way to infinity
    first_value: Array
    restart_value: Array
    best_value: Array
    best_norm: Array
    idle: Array  # iterations since the value or the gradient last improved
    restarts: Array
    doubts: Array  # restarts since the value last fell
    probing: Array  # no usable trial since the last restart
    blocked_at: Array  # the last iteration in which a trial was NaN or infinite


class Event(NamedTuple):
    """What a pass did."""

    first: Array
    routine: Array
    accepted: Array
    failed: Array  # the search gave up
    runaway: Array
    usable: Array  # the trial point, its value and its gradient were finite
    trial_gradient: Array
    stride: Array  # the length of the search's direction, relative to x
    value: Array  # from here on: of the point that the run is now at
    gradient: Array  # projected
    magnitude: Callable[[], Array]
    nit: Array
    nfev: Array


@node
class Rule:
    gtol: Array | None
    maxiter: Array
    maxfun: Array
    eps: float = static()
    restarts: bool = static(default=True)

    def begin(self, magnitude: Array) -> Watch:
        zero, none, no = jnp.zeros((), magnitude.dtype), jnp.int32(0), jnp.bool(False)
        limits = jnp.finfo(magnitude.dtype)
        return Watch(
            peak=jnp.full_like(magnitude, limits.tiny),
            reach=magnitude if self.gtol is None else None,
            horizon=float(limits.eps) ** -2.5 * jnp.maximum(jnp.sum(magnitude), 1),
            first_value=zero,
            restart_value=zero,
            best_value=zero,
            best_norm=zero + jnp.inf,
            idle=none,
            restarts=none,
            doubts=none,
            probing=no,
            blocked_at=none - _PATIENCE - 1,
        )

    def stride(self, watch: Watch, magnitude: Array, direction: Array) -> Array:
        """The length of a direction relative to x."""
        if watch.reach is not None:  # else a variable that tends to zero would never settle
            magnitude = jnp.maximum(magnitude, self.eps * watch.reach)
        return relative_length(direction, magnitude)

    def is_routine(self, watch: Watch, value: Array, nfev: Array) -> Array:
        """Whether a trial is plain progress, so that a long vector need not be inspected."""
        return self._falls(watch, value) & ~watch.probing & (nfev & 7 != 1)

    def runs_away(self, watch: Watch, extent: Array, value: Array) -> Array:
        limits = jnp.finfo(value.dtype)
        return (extent > watch.horizon) | (value < limits.min * limits.eps)

    def _falls(self, watch: Watch, value: Array) -> Array:
        return value < watch.best_value - 4 * self.eps * jnp.abs(value)

    def observe(self, watch: Watch, event: Event) -> tuple[Watch, Array, Array]:
        """Return the new watch, whether to restart, and the status."""
        first, value, gradient = event.first, event.value, event.gradient
        sampled = event.accepted | (watch.probing & event.usable)

        def inspect() -> tuple[Array, Array | None, Array, Array]:
            seen = where(sampled, jnp.abs(event.trial_gradient), 0)
            peak = once(jnp.maximum(watch.peak, seen))
            reach = None if watch.reach is None else jnp.maximum(watch.reach, event.magnitude())
            shares = jnp.abs(gradient) / peak
            return peak, reach, jnp.sum(shares), jnp.max(shares)

        unknown = jnp.full((), jnp.inf, value.dtype)
        peak, reach, norm, worst = lazily(
            gradient.size, ~event.routine, inspect, (watch.peak, watch.reach, unknown, unknown)
        )
        fell = once(first | self._falls(watch, value))
        shrank = norm < 0.7 * watch.best_norm
        idle = where(fell | shrank, 0, watch.idle + event.accepted.astype(jnp.int32))
        still = event.stride <= self.eps * (4 if self.gtol is None else 0.25)
        stalled = once(
            ~fell & (event.failed | (idle > _PATIENCE + (event.nit >> 3))) | ~first & still
        )
        gained = value < watch.restart_value - noise(value, value, self.eps)
        doubts = once(where(gained, 0, watch.doubts))
        over = stalled & ~fell & (doubts >= (2 if self.restarts else 0))
        restart = stalled & ~over & self.restarts
        blocked_at = where(event.usable, watch.blocked_at, event.nit)

        settled = worst <= self.eps ** (1 / 3)
        steepness, runaway = max_norm(gradient), event.runaway
        if (before := watch.reach) is not None:
            # Heading outwards at a steady pace with the gradient on its way to underflow, as in a
            # logistic regression on separable data: there is no minimum to reach.
            faded = (steepness < jnp.finfo(value.dtype).tiny ** 0.5) & (worst < self.eps**2)
            outwards = lambda: jnp.any(event.magnitude() > 1.0001 * before)
            runaway |= faded & (steepness > 0) & lazily(gradient.size, faded, outwards, faded)
        status = first_of(
            (first & ~event.usable, Status.NONFINITE_START),
            (runaway, Status.UNBOUNDED),
            (steepness <= (0 if self.gtol is None else self.gtol), Status.CONVERGED),
            (over & settled, Status.CONVERGED if self.gtol is None else Status.PRECISION_LIMIT),
            (over & (event.nit - blocked_at <= _PATIENCE), Status.NONFINITE_REGION),
            (over, Status.SEARCH_FAILED),
            (event.nit >= self.maxiter, Status.MAX_ITERATIONS),
            (event.nfev >= self.maxfun, Status.MAX_EVALUATIONS),
        )
        watch = watch._replace(
            peak=peak,
            reach=reach,
            first_value=where(first, value, watch.first_value),
            restart_value=where(first | restart, value, watch.restart_value),
            best_value=where(fell, value, watch.best_value),
            best_norm=where(shrank, norm, watch.best_norm),
            idle=where(restart, 0, idle),
            restarts=watch.restarts + restart.astype(jnp.int32),
            doubts=doubts + restart.astype(jnp.int32),
            probing=restart | (watch.probing & ~event.usable),
            blocked_at=blocked_at,
        )
        return watch, restart, status

    def trusts_start(self, size: int) -> bool:
        """Whether x0 is taken to tell the units of the variables, as in a small fit.

        The start of a network is random, and a `gtol` treats all variables as being in one unit.
        """
        return self.gtol is None and size <= _SMALL_FIT

    def diagonal(self, watch: Watch, event: Event, opening: Array) -> Array:
        """The inverse Hessian for an `opening` step, or else for the short probe after a stall."""
        magnitude = event.magnitude()
        by_size = where(magnitude > 0, magnitude, 1)
        span = jnp.abs(event.value) + jnp.abs(watch.first_value - event.value)
        by_gradient = where(event.gradient != 0, span / watch.peak, by_size)
        scale = where(watch.restarts & 1, by_size, by_gradient)
        telling = self.trusts_start(magnitude.size)
        scale = once(where(opening, by_size if telling else 1, scale))
        length = where(opening, jnp.asarray(0.1 if telling else 1, scale.dtype), 0.01)
        return scale * (scale * (length / max_norm(scale * event.gradient)))


def noise(value: Array, other: Array, eps: float) -> Array:
    """A generous bound on the rounding error between two values. Cancellation can make it large."""
    return eps**0.5 * jnp.abs(where(other < value, jnp.maximum(jnp.abs(value), -other), value))


def relative_length(direction: Array, magnitude: Array) -> Array:
    return jnp.sum(jnp.abs(direction) / jnp.maximum(magnitude, jnp.finfo(magnitude.dtype).tiny))
