"""Bounds on the variables, by projected search, after Bertsekas (1982).

Variables that press against a bound are held, the others take the quasi-Newton step, and the
path bends along every bound that it meets. So one search can reach any number of bounds, and no
breakpoints are sorted. Held variables are left out of y, so that the curvature learnt is that
of the free variables alone.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import clip, where
from jaxqn.arrays.trees import is_traced, node
from jaxqn.data.layout import Layout
from jaxqn.data.per_variable import spread
from jaxqn.linalg.products import dot, masked_dot
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray, Secant, Space
from jaxqn.status import Status, first_of


@node
class Box(Space):
    lower: Array
    upper: Array

    unconstrained: ClassVar[bool] = False

    def anchored(self, x: Array) -> Self:
        if self.fixed is None:
            return self
        held = self.fixed & jnp.isfinite(x)  # else the fault is the start's, and not the bounds'
        lower, upper = where(held, x, self.lower), where(held, x, self.upper)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def enter(self, x: Array) -> tuple[Array, Array]:
        valid = jnp.all(is_valid(self.lower, self.upper))
        inside = where(valid, clip(x, self.lower, self.upper), x)
        return inside, first_of((~valid, Status.INVALID_BOUNDS))

    def slope(self, point: Point, side: Array | float) -> Array:
        """The one-sided partial derivatives, towards the sign of `side`."""
        return point.gradient

    def search_bounds(self, point: Point) -> tuple[Array, Array]:
        """How far a search from this point may go."""
        return self.lower, self.upper

    def project(self, point: Point) -> Array:
        up, down = self.slope(point, 1.0), self.slope(point, -1.0)
        falls_up, falls_down = (
            (up < 0) & (point.x < self.upper),
            (down > 0) & (point.x > self.lower),
        )
        unknown = jnp.isnan(up) & (self.lower < self.upper)
        return where(falls_up | unknown, up, where(falls_down, down, 0))

    def free(self, point: Point) -> Array:
        return ~self._on_bound(point) | (self.project(point) != 0)

    def confine(self, point: Point, direction: Array) -> Array:
        moving = self.free(point) & _can_move(point.x, direction, *self.search_bounds(point))
        return where(moving, direction, 0)

    def move(self, point: Point, direction: Array, step: Array) -> Array:
        return clip(point.x + step * direction, *self.search_bounds(point))

    def secant(self, old: Point, new: Point, ray: Ray, step: Array) -> Secant:
        s, d, before = new.x - old.x, ray.direction, self.project(old)
        moving = _can_move(new.x, d, *self.search_bounds(old))
        after = self.slope(new, -d)
        # An infinite gradient does no harm on a variable that it presses against its bound.
        ahead = moving | self.free(new)
        held = (d == 0) & self._on_bound(old)
        y = where(held, 0, new.gradient - old.gradient)
        return Secant(
            s=s,
            y=y,
            sy=dot(s, y),
            old_gradient=where(held, 0, before),
            slope=masked_dot(ahead, after, where(moving, d, 0)),
            forecast=masked_dot(s != 0, before, s),
            new_forecast=masked_dot(s != 0, after, s),
            bent=jnp.any(~moving & (d != 0)),
        )

    def _on_bound(self, point: Point) -> Array:
        lower, upper = self.search_bounds(point)
        return (point.x <= lower) | (point.x >= upper)

    def tangential(self, x: Array, vector: Array) -> Array:
        return where(self.active(x) == 0, self.unfixed(vector), 0)

    def locate(self, point: Point, offset: Array) -> Array:
        x = point.x + self.tangential(point.x, offset)
        # A variable whose bounds are equal follows the bound that it presses against.
        low = (point.x <= self.lower) & ((point.x < self.upper) | (point.gradient >= 0))
        return where(low, self.lower, where(point.x >= self.upper, self.upper, x))

    def active(self, x: Array) -> Array:
        side = where(x <= self.lower, -1, where(x >= self.upper, 1, 0))
        return self.unfixed(side).astype(jnp.int8)


def _can_move(x: Array, direction: Array, lower: Array, upper: Array) -> Array:
    return ~(((direction <= 0) & (x <= lower)) | ((direction >= 0) & (x >= upper)))


def is_valid(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def bounds(layout: Layout, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The user's bounds as scalars or vectors, checked if their values are known."""
    lower, upper = spread(layout, lower, "lower", -np.inf), spread(layout, upper, "upper", np.inf)
    if layout.is_complex:
        _refuse_complex(layout, lower, upper)
    known = [
        open_ if is_traced(side) else side for side, open_ in ((lower, -np.inf), (upper, np.inf))
    ]
    low, high = (np.broadcast_to(side, layout.size) for side in known)
    if not (valid := is_valid(low, high)).all():
        at = int(np.argmin(valid))
        raise ValueError(
            f"`lower` and `upper` leave no room for {layout.entry(at)}: they are {low[at]} and "
            f"{high[at]}. They must not be NaN or cross; use None or an infinity for an open side."
        )
    return lower, upper


def _refuse_complex(layout: Layout, lower: Any, upper: Any) -> None:
    bounded = np.ones(layout.size, bool)
    if not is_traced((lower, upper)):
        bounded &= np.isfinite(lower) | np.isfinite(upper)
    for name, dtype, part in zip(layout.names(), layout.dtypes, layout.split(bounded), strict=True):
        if dtype.kind == "c" and part.any():
            raise ValueError(
                f"`lower` and `upper` cannot bound {name}, which is complex. Give it None, or "
                "make its real and imaginary parts separate variables."
            )
