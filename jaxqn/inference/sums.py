"""The sums over a fit's observations that its error bars are made from.

Only these need the model and the data. What follows from them depends on the number of parameters
alone, and so one compiled program serves all models.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import cond_any_lane, where
from jaxqn.arrays.trees import node
from jaxqn.inference.sandwich import Scores
from jaxqn.linalg import rank
from jaxqn.linalg.factorisations import triangular_factor
from jaxqn.linalg.products import dot, gram
from jaxqn.problem import data_sets, losses
from jaxqn.problem.data_sets import DataSets
from jaxqn.problem.residuals import Jacobian, Residuals


class Robust(NamedTuple):
    """Of the loss's curvature at each observation."""

    total: Array
    squares: Array
    inliers: Array  # the observations within `f_scale`


@node
class Sums:
    """In the units of the weighted residuals, with Poisson counts weighted by their variance."""

    gram: Array  # JᵀJ
    error: Array  # of its entries, relative to its diagonal
    # Jᵀ, or any matrix with the same `gram`, for a fit whose normal equations may be inaccurate.
    rows: Array | None
    count: Array
    squares: Array  # of the residuals
    slope_squares: Array  # of the loss's slopes
    rounding: Array  # the rounding error of a typical observation
    chi_square: Array  # in the user's units
    unit: Array
    robust: Robust | None
    culprit: Array  # the first observation that is not finite, as a flat index, or -1
    # Each observation's share of `chi_square`, until the sums are made `compact`.
    shares: Array | None = None
    eliminated: Array | None = None  # how many parameters of a global fit belong to other rows
    scores: Scores | None = None  # if the errors are to be robust

    def dof(self, rank: Array) -> Array:
        return self.count - rank if self.eliminated is None else self.count - self.eliminated - rank

    def by_set(self, sets: DataSets) -> dict[str, Any]:
        """The fields of `Details` that are told for each data set."""
        assert self.shares is not None
        totals = data_sets.by_name(sets, map(jnp.sum, data_sets.split(sets, self.shares)))
        named = totals if isinstance(totals, dict) else None
        return {"culprit": data_sets.place(sets, self.culprit), "chi_squares": named}

    def compact(self) -> "Sums":
        """With `rows` of a shape that does not depend on the number of observations."""
        has_rows = self.rows is not None and self.rows.size
        rows = triangular_factor(self.rows).T if has_rows else None  # type: ignore[arg-type]
        return dataclasses.replace(self, rows=rows, shares=None)


def at(residuals: Residuals, eps: float, x: Array, failed_start: Array | bool = False) -> Sums:
    """With no `residuals.bounds` the program is small, and gives neither `rows` nor a `culprit`."""
    local, observed = residuals.jacobian(x), residuals.observed
    residual, rows, data = local.residual, local.rows, observed.weighted(observed.y)
    if residuals.loss == "poisson":
        root = jnp.sqrt(local.terms.curvature)
        residual, rows, data = residual * root, rows * root[None], data * root
    squares, culprit = dot(residual, residual), jnp.int32(-1)
    total = jnp.sum(local.terms.value) if residuals.loss == "poisson" else squares
    if thorough := residuals.bounds is not None:
        find = lambda: where(local.unusable.any(), jnp.argmax(local.unusable).astype(jnp.int32), -1)
        culprit = cond_any_lane(jnp.asarray(failed_start), find, culprit)
    matrix, sizes = gram(rows) if len(rows) else rows[:, :0], dot(data, data)
    if len(rows):  # bare residuals have no data, so the model's terms tell their rounding
        sizes = where(sizes > 0, sizes, dot(matrix.diagonal() * x, x).astype(sizes.dtype))
    mean_square = sizes / observed.size.astype(data.dtype)
    shares = local.terms.value if residuals.loss == "poisson" else residual * residual
    return Sums(
        gram=matrix,
        error=jnp.asarray(rank.summing_error(rows.shape[1], eps), rows.dtype),
        rows=rows if thorough else None,
        count=observed.size,
        squares=squares,
        slope_squares=dot(local.terms.slope, local.terms.slope),
        rounding=lax.stop_gradient(eps * jnp.sqrt(mean_square)),
        chi_square=total * observed.unit * observed.unit,
        unit=observed.unit,
        robust=_robust(residuals, local) if residuals.loss in losses.ROBUST else None,
        culprit=culprit,
        shares=shares * observed.unit * observed.unit,
    )


def scores(residuals: Residuals, x: Array, groups: Array | None) -> Scores:
    local = residuals.jacobian(x)
    found = Scores.of(local.rows * local.terms.slope[None], groups, residuals.observed.present)
    if residuals.loss in losses.ROBUST:
        return found.with_curvature(local.rows, local.terms.curvature)
    return found


def _robust(residuals: Residuals, local: Jacobian) -> Robust:
    inside = jnp.abs(local.residual) <= residuals.f_scale / residuals.observed.unit
    inliers = jnp.sum(residuals.observed.kept(inside.astype(jnp.int32)), dtype=jnp.int32)
    curvature = local.terms.curvature
    return Robust(jnp.sum(curvature), dot(curvature, curvature), inliers)
