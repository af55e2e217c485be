"""The seam between the loop and a space, with the behaviour of unconstrained space."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import node
from jaxqn.linalg.products import dot
from jaxqn.problem.objective import Point
from jaxqn.status import Status


class Ray(NamedTuple):
    """The path of one search."""

    direction: Array
    slope: Array  # of the value, at the start of the path

    @classmethod
    def nowhere(cls, x: Array) -> "Ray":
        """A ray that cannot be followed, so that the next trial is the point itself."""
        return cls(jnp.zeros_like(x), jnp.asarray(jnp.nan, x.dtype))


class Secant(NamedTuple):
    """What a trial step showed."""

    s: Array
    y: Array
    sy: Array
    old_gradient: Array  # projected, and carried to the trial point
    slope: Array  # of the value along the path, at the trial point
    forecast: Array  # the change in value that the old gradient predicts
    new_forecast: Array  # the change in value that the new gradient predicts
    bent: Array | bool  # the path has a corner before the trial point


@node
class Space:
    """All of R^n. Other spaces override what differs."""

    fixed: Array | None = dataclasses.field(default=None, kw_only=True)  # which variables are held

    # Steps are along -H g and y is the plain change in g, which saves a product with H.
    unconstrained: ClassVar[bool] = True

    @property
    def unnamed(self) -> Self:
        """One that serves a pass as well, and is equal for all problems of the same size."""
        return self

    def anchored(self, x: Array) -> Self:
        """The space in which the `fixed` variables stay where they are in `x`."""
        return self

    def enter(self, x: Array) -> tuple[Array, Array]:
        """The start brought into the space, and RUNNING or the reason it cannot be."""
        return x, jnp.int32(Status.RUNNING)

    def unevaluated(self, x: Array) -> Any:
        """The `constraints` of a point that is yet to be evaluated, if the space has any."""
        return None

    def adapt(self, point: Point) -> Point:
        """The value and gradient as this space defines them."""
        return (
            point if self.fixed is None else point._replace(gradient=self.unfixed(point.gradient))
        )

    def unfixed(self, vector: Array) -> Array:
        return vector if self.fixed is None else where(self.fixed, 0, vector)

    def penalty(self, x: Array) -> Array:
        """What `adapt` adds to the value."""
        return jnp.zeros((), x.dtype)

    def gradient(self, point: Point) -> Array:
        """The gradient as the user is shown it."""
        return point.gradient

    def project(self, point: Point) -> Array:
        """The part of the gradient that can be followed: zero at a solution."""
        return point.gradient

    def free(self, point: Point) -> Array | None:
        """Which variables may move, or None if all may."""
        return None

    def confine(self, point: Point, direction: Array) -> Array:
        """The part of a direction that can be followed."""
        return direction

    def longest_step(self, direction: Array) -> Array | None:
        """The largest multiple of a direction that is worth trying first, if there is one."""
        return None

    def move(self, point: Point, direction: Array, step: Array) -> Array:
        return point.x + step * direction

    def secant(self, old: Point, new: Point, ray: Ray, step: Array) -> Secant:
        slope = dot(new.gradient, ray.direction)
        return Secant(
            s=step * ray.direction,
            y=new.gradient - old.gradient,
            sy=step * (slope - ray.slope),
            old_gradient=old.gradient,
            slope=slope,
            forecast=step * ray.slope,
            new_forecast=step * slope,
            bent=False,
        )

    def transport(self, x: Array, y: Array) -> Callable[[Array], Array] | None:
        """How a vector at x becomes one at y, or None if it stays as it is."""
        return None

    def frame(self, x: Array) -> Callable[[Array], Array] | None:
        """The linear map from a direction to the change in x, or None if they are the same."""
        return None

    def restricted(self, x: Array, rows: Array) -> Array:
        """A Jacobian, as one row for each variable, taken along the directions of the `frame`.

        Columns are added for the directions that lead off the space, so that it keeps full rank.
        """
        return rows

    def is_movable(self, x: Array) -> Array:
        """The variables that are neither fixed nor on a bound, off any manifold."""
        return self.tangential(x, jnp.ones_like(x)) != 0

    def dimension(self, x: Array) -> Array:
        """The number of directions along which a solution at x can shift."""
        return jnp.sum(self.is_movable(x), dtype=jnp.int32)

    def pooled(self, sizes: Array) -> Array:
        """With the largest size for all the variables that a direction of the `frame` mixes."""
        return sizes

    def tangent(self, x: Array, vector: Array) -> Array:
        """The part of a vector that lies along the space, whatever its bounds."""
        return vector

    def tangential(self, x: Array, vector: Array) -> Array:
        """The part of a vector along which a solution at x can shift when the data changes."""
        return vector

    def locate(self, point: Point, offset: Array) -> Array:
        """A solution shifted by a tiny `offset`, as a differentiable function of the space too."""
        return point.x + offset

    def magnitude(self, x: Array) -> Array:
        """The size against which a step in each variable counts as large or small."""
        return jnp.abs(x)

    def active(self, x: Array) -> Array | None:
        """-1 for each variable on its lower bound, 1 on its upper, else 0. None without bounds."""
        return None
