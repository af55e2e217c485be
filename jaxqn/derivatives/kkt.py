"""Derivatives of a constrained solution and of its multipliers, from the KKT conditions.

Bounds count as further constraints. The conditions are differentiated with the active set held,
which is right if the active constraints are independent, none is weakly active, and the reduced
Hessian is regular (Fiacco, 1976). Each of those is checked against the error of the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import clip, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.arrays.trees import separate
from jaxqn.derivatives.roots import inverse_of
from jaxqn.derivatives.validity import only_if
from jaxqn.execution.tangents import is_varied, zero_like
from jaxqn.linalg.products import dot, matmul, matvec, vecmat
from jaxqn.problem.constraints import evaluate, values_of
from jaxqn.problem.objective import Objective, Point
from jaxqn.spaces.feasible import Feasible
from jaxqn.tracing import autodiff_modes

MOST_UNKNOWNS = 2048  # variables and constraints. Beyond, only the value is differentiated
_MARGIN = 8  # times its error: a multiplier or a distance to a limit that may be zero
_MOST_ERROR = 0.02  # of the KKT matrix, relative to itself

Data = list[Array]
Parts = Callable[[Data], tuple[Objective, Feasible]]


class _Conditions(NamedTuple):
    """Equations in u, which is x and then the multipliers of the constraints and of the bounds."""

    parts: Parts
    active: Array
    on_lower: Array

    @classmethod
    def at(cls, parts: Parts, data: Data, point: Point) -> tuple["_Conditions", Array]:
        """With the active set of a solution, and its u."""
        (objective, space), x, found = parts(data), point.x, point.constraints
        # The point's own gradient has zeros for the fixed variables.
        whole = evaluate(objective, x, differentiable=True)
        slopes = whole.gradient - vecmat(found.multipliers, whole.constraints.jacobian)
        on_bound, (lower, upper) = (x <= space.lower) | (x >= space.upper), _limits(space, x)
        multipliers = jnp.concatenate([found.multipliers, where(on_bound, slopes, 0)])
        active = jnp.concatenate([found.multipliers != 0, on_bound]) | (lower == upper)
        # Between equal limits, it follows the one that it presses against.
        on_lower = jnp.concatenate([found.multipliers >= 0, x <= space.lower])
        on_lower = where(lower == upper, multipliers >= 0, on_lower)
        return cls(parts, active, on_lower), jnp.concatenate([x, multipliers])

    def excess(self, values: Array, x: Array, space: Feasible) -> Array:
        """Over its limit, for each active constraint and bound."""
        limits = where(self.active, where(self.on_lower, *_limits(space, x)), 0)
        return where(self.active, jnp.concatenate([values, x]) - limits, 0)

    def __call__(self, u: Array, data: Data) -> Array:
        (objective, space), (x, multipliers) = self.parts(data), self.split(u)
        point, m = evaluate(objective, x, differentiable=True), multipliers.size - x.size
        values, jacobian, *_ = point.constraints
        stationary = point.gradient - vecmat(multipliers[:m], jacobian) - multipliers[m:]
        rows = where(self.active, self.excess(values, x, space), multipliers)
        return jnp.concatenate([stationary, rows])

    def split(self, u: Array) -> list[Array]:
        return jnp.split(u, [u.size - self.active.size])

    def matrix(self, u: Array, data: Data) -> Array:
        modes = jax.jacfwd, jax.jacrev
        return autodiff_modes.first_allowed(*(lambda d=d: d(self)(u, data) for d in modes))


def tangent(
    parts: Parts, data: Data, changes: Data, point: Point, solved: Array, eps: float
) -> Point:
    """The change of a solution, for those changes in the `data` that `parts` puts together."""
    conditions, u = _Conditions.at(parts, data, point)
    given = lambda valid, derivative: only_if(valid, derivative, changes, like=solved)
    zero = jax.tree.map(zero_like, point)
    unknown = given(jnp.bool(False), lambda _: zero)
    of_value = _of_value(conditions, data, point, conditions.split(u)[1], eps)
    value = given(solved, of_value) if of_value else unknown.value

    def smooth(point: Point) -> tuple[Data, Callable]:
        return separate(point, map(is_varied, jax.tree.leaves(zero)))

    def outputs(inputs: tuple[Array, Data]) -> Data:
        (x, multipliers), (objective, space) = conditions.split(inputs[0]), parts(inputs[1])
        point = space.adapt(evaluate(objective, x, differentiable=True))
        found = point.constraints._replace(multipliers=multipliers[: -x.size])
        return smooth(point._replace(constraints=found))[0]

    is_small = conditions.active.size <= MOST_UNKNOWNS
    by_data = is_small and autodiff_modes.linearized(lambda data: conditions(u, data), data)
    of_outputs = by_data and autodiff_modes.linearized(outputs, (u, data))
    has_matrix = of_outputs and autodiff_modes.has_jacobian(lambda u: conditions(u, data), u)
    if not (by_data and of_outputs and has_matrix):
        return unknown._replace(value=value)
    matrix = conditions.matrix(u, data)
    inverse, regular = inverse_of(matrix, solved)
    regular &= _is_certain(conditions, *lax.stop_gradient((data, point, u, matrix, inverse)), eps)
    inverse = where(regular, inverse, 0)
    moved = lambda changes: of_outputs((-matvec(inverse, by_data(changes)), changes))
    return smooth(zero)[1](given(regular, moved))._replace(value=value)


def _of_value(
    conditions: _Conditions, data: Data, point: Point, multipliers: Array, eps: float
) -> Callable[[Data], Array] | None:
    """That of the Lagrangian. Its terms in the constraints need multipliers that are unique."""
    x, space = point.x, conditions.parts(data)[1]

    def terms(data: Data) -> tuple[Array, Array]:
        objective, space = conditions.parts(data)
        excess = conditions.excess(values_of(objective, x), x, space)
        return objective.value(x).astype(x.dtype), excess

    if (linear := autodiff_modes.linearized(terms, data)) is None:
        return None
    fixed, space = lax.stop_gradient((point, space))
    binding = conditions.active[: -x.size] | space.is_on_a_limit(fixed, _MARGIN * eps)
    unique = space.eliminated(fixed, binding, eps).rank == jnp.sum(binding, dtype=jnp.int32)
    multipliers = where(jnp.isfinite(multipliers), multipliers, 0)

    def change(changes: Data) -> Array:
        of_value, excess = linear(changes)
        return of_value - only_if(unique, lambda a: dot(multipliers, a[0]), [excess], unique)

    return change


def _is_certain(
    conditions: _Conditions,
    data: Data,
    point: Point,
    u: Array,
    matrix: Array,
    inverse: Array,
    eps: float,
) -> Array:
    """Whether the active set and the matrix stay as they are within the error of u."""
    space, (values, jacobian, *_) = conditions.parts(data)[1], point.constraints
    terms = matvec(jnp.abs(matrix), jnp.abs(u)).at[: point.x.size].add(jnp.abs(point.gradient))
    step, rounding = -matvec(inverse, conditions(u, data)), eps * matvec(jnp.abs(inverse), terms)
    (x, multipliers), (of_x, of_multipliers) = map(conditions.split, (u, jnp.abs(step) + rounding))

    (lower, upper), rows = _limits(space, x), jnp.concatenate([values, x])
    of_rows = jnp.concatenate([matvec(jnp.abs(jacobian), of_x), of_x]) + eps * jnp.abs(rows)
    is_clear = where(
        conditions.active,
        (jnp.abs(multipliers) > _MARGIN * of_multipliers) | (lower == upper),
        jnp.minimum(rows - lower, upper - rows) > _MARGIN * of_rows,
    )

    x, multipliers = conditions.split(u + 2 * step + rounding * pseudorandom_like(u))
    nearby = jnp.concatenate([clip(x, space.lower, space.upper), multipliers])
    # Both measures of the matrix's error are traces, and so do not depend on any units.
    change = matmul(inverse, conditions.matrix(nearby, data) - matrix)
    by_change = jnp.sqrt(jnp.abs(jnp.sum(change * change.T)))
    by_rounding = eps * jnp.max(jnp.sum(jnp.abs(inverse * matrix.T), axis=1))
    return is_clear.all() & (by_change + by_rounding <= _MOST_ERROR)


def _limits(space: Feasible, x: Array) -> tuple[Array, Array]:
    """Those of the constraints, and then the bounds."""
    side = lambda limits, bounds: jnp.concatenate([limits, jnp.broadcast_to(bounds, x.shape)])
    return side(space.limits.lower, space.lower), side(space.limits.upper, space.upper)
