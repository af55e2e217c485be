"""The feasible set: bounds that are never crossed, and limits on constraints that may be."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import clip, is_positive, where
from jaxqn.arrays.trees import PyTree, is_traced, node, static
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.linalg.elimination import Elimination
from jaxqn.linalg.products import dot, matvec, vecmat
from jaxqn.problem import constraints
from jaxqn.problem.objective import Constraints, Point
from jaxqn.spaces.base import Ray, Secant
from jaxqn.spaces.box import Box, is_valid
from jaxqn.status import Status


@node
class Limits:
    """Of all constraints: a list with an entry for each as the user gives them, or else vectors."""

    lower: Any
    upper: Any
    form: Layout = static()

    @classmethod
    def of(cls, objective: Any, given: PyTree) -> "Limits | None":
        """For an objective that has been traced with those constraints. None if they are empty."""
        if objective.constraints is None:
            return None
        each, form = constraints.listed(given).values(), constraints.form_of(objective.constraints)
        return cls([item.lower for item in each], [item.upper for item in each], form)

    def as_vectors(self, dtype: np.dtype) -> "Limits":
        """Checked, as far as their values are known."""
        given = self.form.names("constraints"), self.form.shapes, self.lower, self.upper
        pairs = [_checked(dtype, *each) for each in zip(*given, strict=True)]
        xp = jnp if is_traced(pairs) else np
        lower, upper = (xp.concatenate(side) for side in zip(*pairs, strict=True))
        return Limits(lower, upper, self.form)

    def excess(self, values: Array) -> Array:
        """How far each value lies above its upper limit or, if negative, below its lower one."""
        return values - clip(values, self.lower, self.upper)

    def distance(self, values: Array) -> Array:
        """To the nearer limit."""
        return jnp.minimum(jnp.abs(values - self.lower), jnp.abs(values - self.upper))

    def residuals(self, found: Constraints) -> Array:
        """The `excess`, but a constraint with a multiplier must lie on the limit that it names."""
        values, sign = found.values, found.multipliers
        return where(
            sign == 0, self.excess(values), values - where(sign > 0, self.lower, self.upper)
        )


@node
class Feasible(Box):
    limits: Limits

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper, fixed=self.fixed)

    @property
    def unnamed(self) -> Self:
        limits = dataclasses.replace(self.limits, form=self.limits.form.flat)
        return dataclasses.replace(self, limits=limits)

    def enter(self, x: Array) -> tuple[Array, Array]:
        x, status = self.box.enter(x)
        valid = jnp.all(is_valid(self.limits.lower, self.limits.upper))
        return x, where(valid, status, jnp.int32(Status.INVALID_BOUNDS))

    def unevaluated(self, x: Array) -> Constraints:
        count = self.limits.form.size
        return Constraints.of(
            jnp.full(count, jnp.nan, x.dtype), jnp.zeros((count, x.size), x.dtype)
        )

    def adapt(self, point: Point) -> Point:
        if self.fixed is None:
            return point
        jacobian = where(self.fixed[None], 0, point.constraints.jacobian)
        constraints = point.constraints._replace(jacobian=jacobian)
        return self.box.adapt(point)._replace(constraints=constraints)

    def slope(self, point: Point, side: Array | float) -> Array:
        """Of the Lagrangian, so that the projected gradient is the KKT residual."""
        return point.gradient - vecmat(point.constraints.multipliers, point.constraints.jacobian)

    def is_on_a_limit(self, point: Point, share: float) -> Array:
        """Whether each constraint is, to within that share of its terms."""
        values, jacobian, *_ = point.constraints
        return self.limits.distance(values) <= share * sizes_of_terms(
            values, jacobian, jnp.abs(point.x)
        )

    def eliminated(self, point: Point, active: Array, eps: float) -> Elimination:
        """The tangents of the `active` constraints, among the variables that can move."""
        rows = where(
            active[:, None] & self.is_movable(point.x)[None], point.constraints.jacobian, 0
        )
        return Elimination.of(rows, where(is_positive(jnp.abs(point.x)), jnp.abs(point.x), 1), eps)

    def secant(self, old: Point, new: Point, ray: Ray, step: Array) -> Secant:
        """Of the objective alone. Its slope is finite only if the constraints are too."""
        s, y, found = new.x - old.x, new.gradient - old.gradient, new.constraints
        finite = jnp.isfinite(found.values).all() & jnp.isfinite(found.jacobian).all()
        slope = where(finite, dot(new.gradient, ray.direction), jnp.nan)
        forecasts = dot(old.gradient, s), dot(new.gradient, s)
        return Secant(s, y, dot(s, y), old.gradient, slope, *forecasts, bent=False)


def sizes_of_terms(values: Array, jacobian: Array, magnitude: Array) -> Array:
    """For each constraint, what its rounding error is proportional to."""
    return jnp.abs(values) + matvec(jnp.abs(jacobian), magnitude)


def _checked(dtype: np.dtype, name: str, shape: tuple, lower: Any, upper: Any) -> tuple[Any, Any]:
    if lower is None and upper is None:
        raise ValueError(
            f"`{name}` has no limit. Give it `lower`, `upper` or both: `Constraint(fun, 0, 0)` is "
            "the equality fun(x) = 0."
        )

    def spread(limit: Any, side: str, open_side: float) -> Any:
        xp = jnp if is_traced(limit) else np
        limit = xp.asarray(intake.as_array(open_side if limit is None else limit, f"{name}.{side}"))
        try:
            if limit.dtype.kind in "cbOSU":
                raise ValueError
            with np.errstate(over="ignore"):  # too large for float32 is as good as infinite
                return xp.broadcast_to(limit.astype(dtype), shape).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}.{side}` must be real, and broadcast to the shape {shape} that its "
                f"function returns, but it is {limit.dtype}{list(limit.shape)}."
            ) from None

    lower, upper = spread(lower, "lower", -np.inf), spread(upper, "upper", np.inf)
    if not is_traced((lower, upper)) and not (valid := is_valid(lower, upper)).all():
        at = int(np.argmin(valid))
        raise ValueError(
            f"The limits of `{name}` leave no room: they are {lower[at]} and {upper[at]}. They "
            "must not be NaN or cross; use None or an infinity for an open side."
        )
    return lower, upper
