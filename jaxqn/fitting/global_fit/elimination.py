"""The Schur complement of a row's own parameters, by QR, and its sum over the rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.ops import is_positive, where
from jaxqn.arrays.trees import PyTree
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.task import Setup
from jaxqn.fitting.problem import Problem
from jaxqn.inference import sums
from jaxqn.inference.sums import Sums
from jaxqn.linalg.factorisations import solve_upper, triangular_factor
from jaxqn.linalg.products import diagonal_matrix, matvec, norm, vecmat
from jaxqn.loop.state import Solver
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Linearization

Places = tuple[int, ...]  # of the shared parameters in a row's vector


class Split(NamedTuple):
    """A row's Jacobian as a triangle [[own, cross], [0, shared]]. `own` has all its parameters."""

    own: Array  # with zeros for those that are held
    cross: Array
    shared: Array  # the root of the Schur complement
    inverse: Array  # of `own`, with the ridge
    rank: Array  # of `own`

    @classmethod
    def of(cls, rows: Array, free: Array, places: Places, ridge: float) -> "Split":
        """The `ridge`, on columns of unit length, keeps dependent ones from absorbing anything."""
        n, norms = len(rows), lax.stop_gradient(jax.vmap(norm)(rows))
        used = free & is_positive(ridge * norms)
        scale = where(used, 1 / where(used, norms, 1), 0)
        ridges = where(used, ridge, jnp.ones_like(norms))
        own = jnp.hstack([rows * scale[:, None], diagonal_matrix(ridges)])
        of_shared = jnp.pad(rows[np.array(places)], ((0, 0), (0, n)))
        factor = triangular_factor(jnp.vstack([own, of_shared]))
        inverse = solve_upper(factor[:n, :n], jnp.eye(n, dtype=rows.dtype))
        of_ridge = ridges[:, None] * inverse
        own = (factor[:n, :n] - of_ridge.T * ridges[None]) * where(used, norms, 0)[None]
        rank = jnp.round(n - jnp.sum(of_ridge * of_ridge)).astype(jnp.int32)
        return cls(own, factor[:n, n:], factor[n:, n:], inverse * scale[:, None], rank)


class Reduced(NamedTuple):
    """A row as a function of the shared parameters alone, in its own `unit`."""

    value: Array
    gradient: Array
    factor: Array  # R, where RᵀR is the Gauss-Newton matrix
    unit: Array


class Row(NamedTuple):
    """All that is needed of a row's model and data at a point."""

    point: Point
    sums: Sums
    of_sets: dict[str, Any]
    solver: Solver  # with the shared parameters fixed
    reduced: Reduced


@dataclasses.dataclass(frozen=True)
class Reduce:
    """From the call of a row's fit, with a point for its start, to the `Row` there."""

    places: Places

    def __call__(self, problem: Problem, setup: Setup, p: PyTree) -> Row:
        return in_blocks(lambda call: self._row(*call), wide=True)((problem, setup, p))

    def _row(self, problem: Problem, setup: Setup, p: PyTree) -> Row:
        solver, x = setup.solver, setup.solver.layout.flatten(p)
        residuals = problem.residuals(solver, p)
        residuals = residuals.tabulated(residuals.derivatives(x))
        point, weights = residuals.point(x), residuals.jacobian(x).terms.weight
        found = sums.at(residuals, solver.eps, x, ~jnp.isfinite(point.value + point.gradient.sum()))
        compact = found.compact()
        assert compact.rows is not None
        # Rounding along dependent columns would reach the gradient through a smaller ridge.
        free = solver.space.is_movable(x)
        split = Split.of(compact.rows.astype(x.dtype), free, self.places, solver.eps**0.5)
        # This allows for the last step in its own parameters, which the row's fit has not taken.
        slopes = vecmat(where(free, point.gradient, 0), split.inverse)
        gradient = point.gradient[np.array(self.places)] - matvec(split.cross.T, slopes)
        weight: Any = 1.0
        if found.robust is not None and weights is not None:
            weight = jnp.sum(weights) / found.count.astype(x.dtype)
        factor = jnp.sqrt(2 * weight).astype(x.dtype) * split.shared
        reduced = Reduced(point.value, gradient, factor, found.unit.astype(x.dtype))
        return Row(point, compact, found.by_set(problem.sets), solver, reduced)


def summed(rows: Reduced, live: Array, unit: Array, shared: Array) -> Linearization:
    """The problem in the `shared` parameters, in that `unit`."""
    ratio = rows.unit / unit
    value, gradient = (total(scaled_twice(part, ratio), live) for part in rows[:2])
    point = Point(shared, where(live.any(), value, jnp.nan), gradient, None)
    return Linearization(point, joined(scaled(rows.factor, ratio), live))


def placed(rows: Array, places: Places, shared: Array) -> Array:
    return rows.at[:, np.array(places)].set(shared[None])


def scaled(rows: Array, factors: Array) -> Array:
    return rows * _along(rows, factors).astype(rows.dtype)


def scaled_twice(rows: Array, factors: Array) -> Array:
    """For squares. The square of a factor could leave the range of floats."""
    return scaled(scaled(rows, factors), factors)


def kept(rows: Array, live: Array, otherwise: Any = 0) -> Array:
    return where(_along(rows, live), rows, otherwise)


def total(rows: Array, live: Array) -> Array:
    """Over the live rows, in two levels, so that no sum is long."""
    rows, width = kept(rows, live), int(len(rows) ** 0.5)
    padded = jnp.pad(rows, [(0, -len(rows) % width)] + [(0, 0)] * (rows.ndim - 1))
    partial = lax.optimization_barrier(padded.reshape(width, -1, *rows.shape[1:]).sum(0))
    return partial.sum(0, rows.dtype)


def joined(factors: Array, live: Array) -> Array:
    """The triangle whose RᵀR is the sum of those of the live rows."""
    return triangular_factor(kept(factors, live).reshape(-1, factors.shape[-1]).T)


def _along(rows: Array, each: Array) -> Array:
    return each.reshape(-1, *[1] * (rows.ndim - 1))
