"""The barrier problem, in scaled variables.

Each constraint c(x) has a slack s between its limits, and c(x) = s is to hold. So all inequalities
are bounds on z = (x, s). Arrays over the bounds have two rows, for the lower and the upper side. An
entry of z is *held* if it is taken to be active: it then has no barrier, and goes onto its bound.
The *gap* of a bound is the distance of z from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, where
from jaxqn.linalg.products import dot, norm, vecmat
from jaxqn.problem.objective import Point
from jaxqn.spaces.feasible import Feasible, sizes_of_terms
from jaxqn.steps.interior_point.units import Units

_FARTHEST_PUSH = 0.01  # off a bound, as a share of the unit or of the distance to the other bound
_LEAST_PUSH = 8  # rounding units of the bound
_CLEARLY_ACTIVE = 1e3  # the ratio of a dual to its gap
# A step halves the gap of a weakly active bound, and shrinks that of a strongly active one more.
_CLOSING = 0.6


class Variables(NamedTuple):
    """Those besides x."""

    slack: Array
    y: Array  # the Lagrangian is f + y.(c - s)
    duals: Array  # of the bounds that have a barrier, and else 0
    held: Array  # for each bound


class Scaled(NamedTuple):
    """The problem at one point, in its units."""

    x: Array
    value: Array
    gradient: Array
    values: Array
    jacobian: Array
    bounds: Array  # on z

    @classmethod
    def of(cls, space: Feasible, point: Point, units: Units) -> "Scaled":
        found, limits = point.constraints, space.limits
        side = lambda of_x, of_c: jnp.concatenate([of_x / units.x, of_c / units.constraints])
        return cls(
            point.x / units.x,
            point.value / units.value,
            point.gradient * units.x / units.value,
            found.values / units.constraints,
            found.jacobian * units.x[None] / units.constraints[:, None],
            jnp.stack([side(space.lower, limits.lower), side(space.upper, limits.upper)]),
        )

    def gaps(self, slack: Array) -> Array:
        return inwards(jnp.concatenate([self.x, slack])) - inwards_of_bounds(self.bounds)

    def has_barrier(self, variables: Variables) -> Array:
        return jnp.isfinite(self.bounds) & ~variables.held.any(0, keepdims=True)

    def lagrangian_gradient(self, y: Array) -> Array:
        """By z."""
        return jnp.concatenate([self.gradient + vecmat(y, self.jacobian), -y])

    def violation(self, slack: Array) -> Array:
        return norm(self.values - slack)

    def rounding(self, eps: float) -> Array:
        """Of each constraint."""
        return eps * sizes_of_terms(self.values, self.jacobian, jnp.abs(self.x))

    def merit_rounding(self, eps: float, penalty: Array) -> Array:
        of_value = jnp.abs(self.value) + dot(jnp.abs(self.gradient), jnp.abs(self.x))
        return eps * of_value + penalty * norm(self.rounding(eps))


def inwards(vector: Array) -> Array:
    """A vector over z, with the sign that leads away from each bound."""
    return jnp.stack([vector, -vector])


def inwards_of_bounds(bounds: Array) -> Array:
    return jnp.stack([bounds[0], -bounds[1]])


def centred(at: Scaled, y: Array, mu: Array, cold: Array, eps: float) -> tuple[Array, Variables]:
    """An x and variables near the central path for mu, with nothing held that has room to move.

    Unless the start is `cold`, a bound with a multiplier gets only the gap that suits it.
    """
    (lower, upper), n = at.bounds, at.x.size
    suited = where(cold, jnp.inf, mu / jnp.abs(at.lagrangian_gradient(y)))
    push = jnp.minimum(suited, _FARTHEST_PUSH * jnp.minimum(1, upper - lower))
    z = clip(jnp.concatenate([at.x, at.values]), lower, upper)
    push = jnp.minimum(jnp.maximum(push, _LEAST_PUSH * eps * jnp.abs(z)), (upper - lower) / 2)
    z = clip(z, lower + push, upper - push)
    gaps = at._replace(x=z[:n]).gaps(z[n:])
    held = _one_side(gaps <= 0)
    duals = where(held.any(0, keepdims=True), 0, mu / gaps)
    return z[:n], _with_slack_multipliers(Variables(z[n:], y, duals, held))


def arrived(
    old: Scaled, before: Variables, new: Scaled, after: Variables, reach: Array
) -> Variables:
    """The variables `after` a step, with each bound held that is within `reach` and closing.

    El-Bakry, Tapia and Zhang (1994) study such indicators of an active bound.
    """
    gaps = new.gaps(after.slack)
    closing = (gaps <= reach[None]) & (gaps <= _CLOSING * old.gaps(before.slack))
    held = after.held | _one_side(new.has_barrier(after) & (closing | (gaps <= 0)))
    after = _with_slack_multipliers(after)
    return after._replace(held=held, duals=where(held.any(0, keepdims=True), 0, after.duals))


def is_landing(at: Scaled, variables: Variables) -> Array:
    """Whether a bound that is held, or that is clearly active, has yet to be met."""
    gaps = at.gaps(variables.slack)
    return jnp.any((gaps > 0) & (variables.held | (variables.duals > _CLEARLY_ACTIVE * gaps)))


def gains_of_release(at: Scaled, variables: Variables, curvature: Array) -> Array:
    """What each held entry of z could gain by leaving its bound, as its multiplier tells."""
    slopes = inwards(at.lagrangian_gradient(variables.y))
    pull = jnp.max(where(variables.held, jnp.maximum(-slopes, 0), 0), axis=0)
    of_x = jnp.broadcast_to(1 / curvature, at.x.shape)
    softness = jnp.concatenate([of_x, jnp.sum(at.jacobian**2 * of_x[None], axis=1)])
    return pull * jnp.minimum(pull * softness, jnp.minimum(1, at.bounds[1] - at.bounds[0]))


def multipliers(at: Scaled, variables: Variables, units: Units) -> Array:
    """As the user is shown them: zero, unless the slack lies on the limit that the sign names."""
    on_limit, y = at.gaps(variables.slack)[:, at.x.size :] <= 0, variables.y
    return where(where(y < 0, *on_limit), -y * (units.value / units.constraints), 0)


def _with_slack_multipliers(variables: Variables) -> Variables:
    """A slack that is not held has no gradient but that of its barrier, and so tells y."""
    slack, y, duals, held = variables
    lower, upper = duals[:, -slack.size :]
    return variables._replace(y=where(held.any(0)[-slack.size :], y, upper - lower))


def _one_side(marked: Array) -> Array:
    return jnp.stack([marked[0], marked[1] & ~marked[0]])
