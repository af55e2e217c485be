"""The units in which the variables, the objective and each constraint are of order one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import is_positive, where
from jaxqn.curvature.initial import MOST_SCALED_BY_X0
from jaxqn.linalg.products import dot, matvec, max_norm
from jaxqn.problem.objective import Point
from jaxqn.spaces.feasible import Feasible

_LEAST_SHARE = 0.01  # of a constraint's violation, for one whose gradient nearly vanishes
_FASTEST_SHRINKING = 0.1  # of a variable's unit at a restart, since it may only be passing zero
# A unit that outgrows the others by eps to this power has come from a derivative that is rounding.
_FARTHEST = -0.75


class Units(NamedTuple):
    """They are powers of two, so that a variable on a bound is still exactly on it when scaled."""

    x: Array
    value: Array
    constraints: Array

    @classmethod
    def at_start(cls, space: Feasible, point: Point) -> "Units":
        size = _sizes(point.x)
        return cls._of(space, point, where(is_positive(size), size, _for_zeros(space, point)))

    def renewed(self, space: Feasible, point: Point) -> "Units":
        size = _sizes(point.x)
        return self._of(space, point, jnp.maximum(size, _FASTEST_SHRINKING * self.x))

    @classmethod
    def _of(cls, space: Feasible, point: Point, size: Array) -> "Units":
        width, found = space.upper - space.lower, point.constraints
        size = _power_of_two(where(width > 0, jnp.minimum(size, width), size))
        by_gradient = jnp.max(jnp.abs(found.jacobian) * size[None], axis=1)
        by_violation = _LEAST_SHARE * jnp.abs(space.limits.excess(found.values))
        of_constraints = jnp.maximum(by_gradient, by_violation)
        return cls(size, *map(_power_of_two, (max_norm(point.gradient * size), of_constraints)))


def _sizes(x: Array) -> Array:
    """Among many variables a small one is probably so by chance, and is given the mean size."""
    size = jnp.abs(x)
    return size if x.size <= MOST_SCALED_BY_X0 else jnp.maximum(size, jnp.mean(size))


def _for_zeros(space: Feasible, point: Point) -> Array:
    """The least change in each variable that would matter to the objective or to a constraint."""
    size, (values, jacobian, *_) = jnp.abs(point.x), point.constraints
    of_value = dot(jnp.abs(point.gradient), size)
    of_value = where(is_positive(of_value), of_value, jnp.abs(point.value))
    terms = jnp.append(matvec(jnp.abs(jacobian), size) + space.limits.distance(values), of_value)
    changes = terms[:, None] / jnp.abs(jnp.vstack([jacobian, point.gradient]))
    least = jnp.min(where(is_positive(changes), changes, jnp.inf), axis=0)
    usual = jnp.maximum(jnp.max(size), jnp.min(where(size > 0, jnp.inf, least)))
    is_real = least < usual * jnp.finfo(size.dtype).eps ** _FARTHEST
    return where(is_real, least, jnp.max(size))


def _power_of_two(size: Array) -> Array:
    rounded = lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
    return where(is_positive(rounded) & is_positive(1 / rounded), rounded, 1)
