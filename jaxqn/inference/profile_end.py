"""The search for one end of a profile interval.

It is a safeguarded Newton iteration on the root of the rise, which is nearly linear (Bates and
Watts, 1988). Each of its steps asks for one refit of the other parameters.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, where
from jaxqn.execution.task import Task
from jaxqn.loop.state import Run, Solver
from jaxqn.spaces.box import Box
from jaxqn.status import Status

_MOST_REFITS = 80  # for one end
_MOST_GROWTH = 4  # the most by which the distance grows in a step
_MATCH = 1e-3  # the share by which the rise may miss its aim before Newton's last step
_COARSE_MATCH = 0.1  # the same, once the bracket can be narrowed no more
_LEVEL = 1e-3  # far away, a side is open if doubling the distance gains this share of what is left
_ULPS = 16  # the step in x over which the first curvature is measured, in rounding units
_BELOW = 0.01  # a fall by this share of the aim shows that x was no minimum


class Bracket(NamedTuple):
    """The state of the search. Distances are from the estimate, along its own parameter."""

    distance: Array  # the next to try
    inside: Array  # the farthest that is known to lie within the interval
    outside: Array  # the nearest that is known to lie beyond it
    undefined: Array  # at `outside` the objective is not finite, or no point is feasible
    x: Array  # the refit at `inside`
    drift: Array  # the change of the refitted x for each unit of distance
    end: Array
    refits: Array
    running: Array


class End(NamedTuple):
    """What is sought: where the profile of one parameter has risen by `rise`, on one side."""

    solver: Solver  # its space is a `Box`
    x: Array  # the estimate
    least: Array  # the value there
    rise: Array
    own: Array  # true for the one parameter
    side: Array  # -1 or 1

    def near(self) -> Array:
        """A point beside the estimate, whose gradient tells the first curvature."""
        step = jnp.minimum(_ULPS * self._eps * self._size, self._room)
        return where(self.own, self._centre + self.side * step, self.x)

    def begin(self, gradient: Array, near_gradient: Array) -> Bracket:
        # With the others held, the value rises at least as fast as the profile does. So where that
        # parabola reaches the aim is still inside the interval, and on the estimate's own branch.
        x, rise, eps, size, room = self.x, self.rise, self._eps, self._size, self._room
        step = self._pick(self.near()) - self._centre
        curvature = jnp.abs(self._pick(near_gradient - gradient) / step)
        first = jnp.fmin(jnp.sqrt(2 * rise / curvature), size * eps**0.25)
        first = jnp.minimum(jnp.maximum(first, eps * size), room)
        zero, no, wanted = jnp.zeros_like(first), jnp.bool(False), (room > 0) & (rise > 0)
        unknown = where(rise > 0, zero, jnp.nan)
        return Bracket(
            first, zero, zero + jnp.inf, no, x, jnp.zeros_like(x), unknown, jnp.int32(0), wanted
        )

    def refit(self, bracket: Bracket) -> Task:
        """The next refit, but for its objective."""
        space, moved = self._box, self._moved(bracket) - bracket.inside
        guess = clip(bracket.x + bracket.drift * moved, space.lower, space.upper)
        guess = where(self.own, self.place(bracket.distance), guess)
        fixed = self.own if space.fixed is None else self.own | space.fixed
        held = dataclasses.replace(space, fixed=fixed).anchored(guess)
        return Task(None, dataclasses.replace(self.solver, space=held), guess)

    def after(self, bracket: Bracket, run: Run, gradient: Array) -> Bracket:
        """Given that refit's run, and the gradient of the Lagrangian where it has ended."""
        slope = self.side * self._pick(gradient) / self.rise
        share = (run.point.value - self.least) / self.rise
        if run.point.constraints is not None:  # the value after a failure may be an infeasible one
            share = where(run.status == Status.CONVERGED, share, jnp.nan)
        bracket = bracket._replace(distance=self._moved(bracket))
        return _next(bracket, run, share, slope, self._room, self._size, self._eps)

    def place(self, distance: Array) -> Array:
        """The parameter at that distance from its estimate, or its bound."""
        return where(distance >= self._room, self._bound, self._centre + self.side * distance)

    def _moved(self, bracket: Bracket) -> Array:
        """The parameter is rounded, which matters if it is known to a few last bits."""
        rounded = self.side * (self.place(bracket.distance) - self._centre)
        return where(bracket.distance >= self._room, self._room, rounded)

    def _pick(self, vector: Array) -> Array:
        return jnp.sum(where(self.own, vector, 0))

    @property
    def _box(self) -> Box:
        space = self.solver.space.anchored(self.x)
        assert isinstance(space, Box)
        return space

    @property
    def _eps(self) -> float:
        return self.solver.layout.eps

    @property
    def _centre(self) -> Array:
        return self._pick(self.x)

    @property
    def _size(self) -> Array:
        return where(self._centre == 0, 1, jnp.abs(self._centre))

    @property
    def _bound(self) -> Array:
        return self._pick(where(self.side > 0, self._box.upper, self._box.lower))

    @property
    def _room(self) -> Array:
        return self.side * (self._bound - self._centre)


def _next(
    bracket: Bracket, run: Run, share: Array, slope: Array, room: Array, size: Array, eps: float
) -> Bracket:
    """After a refit whose value has risen by `share` of the aim, with that `slope`."""
    here, converged = bracket.distance, run.status == Status.CONVERGED
    # A refit that fails still shows that the profile is no higher than where it stopped.
    undefined = (run.status == Status.NONFINITE_START) | (run.status == Status.INFEASIBLE)
    within = (share < 1) & ~undefined
    inside, outside = where(within, here, bracket.inside), where(within, bracket.outside, here)
    # The root of the rise is nearly straight, so Newton's method is applied to that.
    root = jnp.sqrt(jnp.maximum(share, 0))
    newton = here + 2 * root * (1 - root) / slope
    adjacent = outside - inside <= 2 * eps * (size + inside)  # hardly a float lies between them
    narrow = adjacent | (outside - inside <= eps**0.5 * inside)
    matched = converged & (jnp.abs(share - 1) <= _MATCH) & (slope > 0)
    # Where the value is too coarse to match, the bracket tells as much.
    # Where the parameter is, Newton's step tells more, if it stays in the bracket.
    matched |= adjacent & converged & (newton >= inside) & (newton <= outside)
    closed = narrow & where(within, bracket.undefined, undefined)
    closed |= narrow & converged & (jnp.abs(share - 1) < _COARSE_MATCH)
    level = (here > size * eps**-0.5) & ~(here * slope > _LEVEL * (1 - share))
    open_ = within & ((here >= room) | level & (outside == jnp.inf))

    # A refit beyond may have been caught in another minimum. From nearer by it is tried again.
    outside = where(narrow, jnp.inf, outside)
    farthest = jnp.minimum(where(share < _LEVEL, _MOST_GROWTH**2 * here, _MOST_GROWTH * here), room)
    halfway = where(inside > 0, (inside + outside) / 2, outside / _MOST_GROWTH)
    usable = (newton > inside) & (newton < outside) & (slope > 0) & ~undefined
    distance = where(usable, newton, halfway)
    spacing = eps * (size + inside)  # a shorter move might leave the parameter as it was
    distance = jnp.maximum(jnp.minimum(distance, outside - spacing), inside + spacing)
    distance = jnp.minimum(distance, farthest)

    end = where(matched, newton, where(open_, jnp.inf, where(closed, inside, jnp.nan)))
    below_minimum = share < -_BELOW
    over = matched | open_ | closed | below_minimum | (bracket.refits >= _MOST_REFITS)
    drift = (run.point.x - bracket.x) / (here - bracket.inside)
    return Bracket(
        distance=distance,
        inside=inside,
        outside=outside,
        undefined=where(within, bracket.undefined, undefined),
        x=where(within, run.point.x, bracket.x),
        # A start that was undefined may have been the drift's fault.
        drift=where(
            within & converged & jnp.isfinite(drift), drift, where(undefined, 0, bracket.drift)
        ),
        end=where(below_minimum, jnp.nan, end),
        refits=bracket.refits + 1,
        running=~over,
    )
