"""A cheap proof that a least-squares point is a strict minimum, which spares its examination.

It holds if the Gauss-Newton matrix B is well conditioned, the true Hessian H is near enough to B to
be positive definite too, and the Gauss-Newton step predicts no reduction above rounding. H is seen
by one probe along each of B's conjugate directions, so the model needs no second derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg import rank
from jaxqn.linalg.factorisations import conjugate_rows
from jaxqn.linalg.products import dot, matvec, row_products
from jaxqn.problem.objective import Point
from jaxqn.search.base import negligible_reduction
from jaxqn.spaces.base import Space
from jaxqn.spaces.box import Box
from jaxqn.termination.examination.probe import LOOSE_FIT
from jaxqn.termination.examination.rule import Examination

_MOST_MISMATCH = 0.8  # on the eigenvalues of B⁻¹(H - B). Below 1, H is positive definite
_CLEAR = 32  # a probe, a residual or a multiplier is clear of rounding from this many times that


class Probes(NamedTuple):
    """One for each variable. That of a variable on a bound moves it alone."""

    points: Array
    directions: Array  # D, with D B Dᵀ = I on the free variables
    length: Array  # of each probe along its direction, unless a bound is in the way
    x_rounding: Array  # the length of the rounding error in x, in the same measure
    accurate: Array  # B is well conditioned, and no bound has bent a free variable's probe


def probes(space: Space, eps: float, error: Array, point: Point, matrix: Array) -> Probes:
    """`matrix` is B at the point, and `error` its `rank.summing_error`."""
    x, free = point.x, _free(space, point)
    scale, scaled = rank.equilibrated(matrix, matrix.diagonal(), free)
    rows = conjugate_rows(scaled)
    accurate = rank.is_accurate(
        where(free, matrix.diagonal(), 1), jnp.sum(rows * rows, axis=0), eps, error
    )
    x_rounding = where(free, eps * x / scale, 0)
    x_rounding = jnp.sqrt(dot(x_rounding, x_rounding))
    length = fusion_barrier(_CLEAR * jnp.hypot(jnp.sqrt(eps * point.value), x_rounding))
    directions = where(accurate, rows * scale[None], 0)
    points = x[None] + length * directions
    if isinstance(space, Box):
        lower, upper = (jnp.broadcast_to(end, points.shape) for end in (space.lower, space.upper))
        leaves = lambda points: jnp.any((points < lower) | (points > upper), axis=1)
        directions = where(leaves(points)[:, None], -directions, directions)
        points = x[None] + length * directions
        accurate &= ~jnp.any(free & leaves(points))
        points = jnp.minimum(jnp.maximum(points, lower), upper)
    points = where(jnp.isfinite(points).all(), points, x[None])
    return Probes(points, directions, length, x_rounding, accurate)


def holds(
    space: Space, rule: Examination, point: Point, matrix: Array, asked: Probes, found: Point
) -> Array:
    """`found` has the evaluations of the probes, as rows."""
    eps, free, gradient = rule.eps, _free(space, point), space.project(point)
    value_rounding, length = eps * point.value, asked.length
    s = asked.points - point.x[None]
    y = where(s != 0, found.gradient - point.gradient[None], 0)
    among_free = lambda table: where(free[None] & free[:, None], table, 0)

    expected = row_products(s, among_free(matrix))
    excess = among_free(found.gradient - point.gradient[None] - expected)
    mismatch = row_products(excess, among_free(asked.directions)) / length
    # If the trapezoid rule misses the change, the probe is too long to tell H, or crosses a kink.
    missed = found.value - point.value - matvec(s, gradient) - jnp.sum(s * y, axis=1) / 2
    smooth = jnp.abs(missed) <= LOOSE_FIT * length**2 + jnp.sqrt(point.value) * asked.x_rounding
    # Strict complementarity: where an active bound's multiplier is zero, the value could fall.
    curvature = where(s.diagonal() == 0, 0, jnp.abs(y.diagonal() / s.diagonal()))
    pressed = jnp.abs(point.gradient) > _CLEAR * jnp.sqrt(value_rounding * curvature)
    if space.fixed is not None:
        pressed |= space.fixed

    slopes = matvec(asked.directions, gradient)
    negligible = negligible_reduction(point.value, gradient, jnp.abs(point.x), eps, rule.x_eps)
    return (
        asked.accurate
        & jnp.all(where(free, smooth, pressed))
        & (jnp.sum(mismatch * mismatch) <= _MOST_MISMATCH**2)
        & (dot(slopes, slopes) <= value_rounding + 2 * negligible)
        # The residuals of an exact fit are rounding errors, which only an examination can judge.
        & (jnp.sqrt(point.value) > _CLEAR * asked.x_rounding)
        & (eps * value_rounding > jnp.finfo(value_rounding.dtype).tiny)
    )


def _free(space: Space, point: Point) -> Array:
    free = space.free(point)
    return jnp.ones(point.x.size, bool) if free is None else free
