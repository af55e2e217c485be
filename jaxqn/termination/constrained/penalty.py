"""The function whose examination judges a point of a problem with constraints.

For a feasible point it is the augmented Lagrangian of Rockafellar (1973). That equals the objective
at the point, and is no higher at any other feasible one. So if the point is its local minimum
within the bounds, it is one of the constrained problem, whatever the weights. The converse needs
weights that are large enough. For any other point the function is the sum of squared violations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, is_positive, where
from jaxqn.linalg.products import dot, matvec, norm, vecmat
from jaxqn.problem.objective import Point
from jaxqn.spaces.feasible import Limits, sizes_of_terms

_WEIGHT = -0.25  # the power of eps by which the penalty's curvature exceeds the objective's
_MOST_RAISES = 2  # by that factor again. More would hide a curved valley in rounding
_MOST_CANCELLATION = -0.4  # the power of eps by which multipliers may outweigh the gradient
_FARTHEST = 0.01  # of a constraint's unit: the violation up to which a fall is followed


class Penalty(NamedTuple):
    of_violation: Array  # the objective is left out
    conclusive: Array  # its minimum is one of the constrained problem
    multipliers: Array
    units: Array  # of the constraints
    weights: Array  # on the square of each violation, in its unit

    @classmethod
    def on_violation(cls, point: Point) -> "Penalty":
        units, yes = point.constraints.units, jnp.bool(True)
        return cls(yes, ~yes, jnp.zeros_like(units), units, jnp.ones_like(units))

    @classmethod
    def augmented(
        cls,
        limits: Limits,
        point: Point,
        sizes: Array,
        curvature: Array,
        failures: Array,
        eps: float,
    ) -> "Penalty":
        """For variables of those `sizes`, after that many examinations have led back here."""
        values, jacobian, multipliers, units = point.constraints
        by_gradient = matvec(jnp.abs(jacobian), sizes)
        units = where(is_positive(by_gradient), by_gradient, units)
        of_objective = dot(jnp.abs(point.gradient), sizes) + curvature
        multipliers = where(is_positive(of_objective), multipliers, 0)  # else they are rounding
        scaled_multipliers = jnp.abs(multipliers) * units
        scale = of_objective + jnp.sum(scaled_multipliers)
        raises = jnp.minimum(failures, _MOST_RAISES).astype(scale.dtype)
        weight = where(is_positive(scale), scale, 1) * (eps**_WEIGHT) ** (1 + raises)
        # A weakly active limit has a parabola on its far side, which could hide a way down on the
        # near one. So the point is first examined without it.
        weak = (limits.distance(values) <= eps**0.5 * units) & (
            scaled_multipliers <= eps**0.5 * scale
        )
        left_out = weak & (limits.lower < limits.upper) & (failures == 0)
        multipliers, weights = where(left_out, 0, multipliers), where(left_out, 0, weight)
        # Multipliers that cancel each other add so much noise that any point would seem least.
        terms = dot(jnp.abs(multipliers), sizes_of_terms(values, jacobian, jnp.abs(point.x)))
        conclusive = terms <= eps**_MOST_CANCELLATION * (of_objective + jnp.abs(point.value))
        return cls(jnp.bool(False), conclusive, multipliers, units, weights)

    def at(self, limits: Limits, point: Point) -> Point:
        """Its value and gradient."""
        values, jacobian, *_ = point.constraints
        scaled_multipliers = self.multipliers * self.units
        shift = self.units * scaled_multipliers / where(self.weights > 0, self.weights, 1)
        residuals = (values - clip(values - shift, limits.lower, limits.upper)) / self.units
        value = dot(residuals, self.weights * residuals / 2 - scaled_multipliers)
        gradient = vecmat((self.weights * residuals - scaled_multipliers) / self.units, jacobian)
        own = lambda part: where(self.of_violation, 0, part)
        return Point(point.x, own(point.value) + value, own(point.gradient) + gradient, None)

    def least_noise(self, rounding: Array) -> Array:
        """In its value, from that rounding of the constraints."""
        return norm(self.multipliers * rounding) / 2

    def strays(self, limits: Limits, point: Point) -> Array:
        """Whether a point is so far from feasible that a fall there tells nothing."""
        excess = jnp.abs(limits.excess(point.constraints.values))
        return ~self.of_violation & jnp.any(excess > _FARTHEST * self.units)
