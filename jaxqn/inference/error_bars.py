"""The covariance of a fit from its Jacobian, and the reason wherever there is none."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import blank, either, is_positive, where
from jaxqn.compat.xla import fusion_barrier
from jaxqn.execution.blocks import if_needed
from jaxqn.inference.factors import Factors
from jaxqn.inference.likelihood import with_fixed
from jaxqn.inference.sums import Sums
from jaxqn.linalg.elimination import Elimination
from jaxqn.linalg.factorisations import conjugate_rows, solve_upper, triangular_factor
from jaxqn.linalg.products import (
    diagonal_matrix,
    gram,
    matmul,
    matvec,
    norm,
    outer,
    row_products,
    vecmat,
)
from jaxqn.linalg.rank import NullSpace, inverse_if_accurate, rounding_error, threshold
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Feasible
from jaxqn.status import Status

_EXACT = 8  # residuals up to this many roundings of the data are no measure of anything
_LOOSE = 0.03  # of a parameter's size: exact data that leave this much open say nothing of it
_MANY = 10  # inliers for each parameter: enough, however many outliers there are
_MOST_OFFSET = 0.5  # in standard errors: how far from the optimum an estimate may be


class Doubt(enum.IntEnum):
    """Why a parameter has no error bar. The numbers are stored."""

    NONE = 0
    NO_EFFECT = 1  # from here to NO_FREEDOM the error is inf
    CONFOUNDED = 2
    NO_FREEDOM = 3
    ON_BOUND = 4
    OFF_OPTIMUM = 5
    ALL_OUTLIERS = 6
    NOT_ASKED = 7
    TOO_LARGE = 8
    TOO_SLOW = 9


class Details(NamedTuple):
    """Kept beside the covariance, whose entries can leave the range of floats before these do."""

    errors: Array
    correlation: Array | None
    doubts: Array
    chi_square: Any = None
    culprit: Any = None  # the first observation at which the fit is not finite, for each data set
    f_scale: Array | None = None
    chi_squares: dict[Any, Array] | None = None  # of named data sets
    own_dof: Array | None = None  # a row's share of the degrees of freedom of a global fit
    factor: Array | None = None  # with `null`, the `Factors`
    null: Array | None = None
    observations: Array | None = None
    parameters: Array | None = None  # those that are determined or on a bound
    groups: Array | None = None  # if the errors are robust: the number of clusters, or 0


class ErrorBars(NamedTuple):
    covariance: Array | None
    dof: Array
    details: Details
    accurate: Array  # the normal equations were accurate enough


class _Inverse(NamedTuple):
    """Of the information matrix, as `matrix * outer(scale, scale)`."""

    scale: Array
    matrix: Array
    factors: Factors  # of that matrix
    doubts: Array
    rank: Array


def omitted(sums: Sums, solver: Solver, run: Run, reason: Doubt) -> ErrorBars:
    """No error bars, and no matrix. Every free parameter counts as determined."""
    x, space = run.point.x, solver.space
    dimension = space.dimension(x)
    if isinstance(space, Feasible):
        dimension -= _active_constraints(space, run.point, solver.eps).rank
    details = _with_sums(without_errors(space, x, reason), sums, sums.dof(dimension), space, x)
    return ErrorBars(None, sums.dof(dimension), details, jnp.bool(True))


def without_errors(space: Space, x: Array, reason: Doubt) -> Details:
    fixed = jnp.zeros(x.size, bool) if space.fixed is None else space.fixed
    return Details(where(fixed, 0, jnp.full_like(x, blank())), None, first_doubt((~fixed, reason)))


def _with_sums(details: Details, sums: Sums, dof: Array, space: Space, x: Array) -> Details:
    return details._replace(
        chi_square=sums.chi_square.astype(x.dtype),
        observations=sums.count,
        parameters=sums.count - dof + free_and_bound(space, x)[1].sum(dtype=jnp.int32),
        groups=sums.scores and sums.scores.clusters,
    )


def assess(sums: Sums, solver: Solver, run: Run, start: Array, known_sigma: bool) -> ErrorBars:
    """Without `sums.rows` the program is small, but holds only where it is `accurate`."""
    x, space, eps, success = run.point.x, solver.space, solver.eps, run.status == Status.CONVERGED
    (free, bound), frame = free_and_bound(space, x), space.frame(x)
    directions = free  # along which the inverse is taken
    if isinstance(space, Feasible):
        sums, directions, frame = _along_constraints(sums, space, run.point, eps)
    elif frame is not None:
        assert sums.rows is not None
        rows = space.restricted(x, sums.rows)
        sums = dataclasses.replace(sums, rows=rows, gram=gram(rows))

    inverse, accurate = _by_normal_equations(sums, directions, eps)
    if sums.rows is not None:
        by_qr = lambda given: _by_qr(*given, eps=eps)
        inverse = if_needed(success & ~accurate, by_qr, (sums.rows, directions), inverse)
    gradient = space.project(run.point)
    if frame is not None and isinstance(space, Feasible):
        gradient = jax.linear_transpose(frame, x)(where(free, gradient, 0))[0]
    scaled_gradient = inverse.scale * where(directions, gradient, 0)
    step = matvec(inverse.matrix, scaled_gradient) * inverse.scale
    if frame is not None:
        normals = free.sum(dtype=jnp.int32) - space.dimension(x)
        step, inverse = frame(step), _embedded(inverse, frame, normals)
    dof, spread = sums.dof(inverse.rank), jnp.sqrt(inverse.matrix.diagonal())

    squares, rounding, count = sums.squares, sums.rounding, sums.count.astype(sums.squares.dtype)
    exact = squares <= (_EXACT * rounding) ** 2 * count
    deviation, slope = _deviation(sums, dof, known_sigma)
    errors = deviation * spread * inverse.scale
    # The Gauss-Newton step that is left. On exact data that is the error itself.
    offset = lax.stop_gradient(jnp.abs(step / (2 * slope)))
    errors = where(exact, jnp.maximum(errors, offset), errors)

    size = jnp.maximum(jnp.abs(x), where(start == 0, 1, jnp.abs(start)))
    uncertainty = jnp.maximum(rounding, jnp.sqrt(squares / count)) * spread * inverse.scale
    no_effect = exact & (uncertainty > _LOOSE * size) & (inverse.doubts == Doubt.NONE)
    doubts = first_doubt(
        (~success | ~free & ~bound, Doubt.NONE),
        (bound, Doubt.ON_BOUND),
        (
            (no_effect if run.flat is None else no_effect | run.flat)
            | (inverse.doubts == Doubt.NO_EFFECT),
            Doubt.NO_EFFECT,
        ),
        (inverse.doubts == Doubt.CONFOUNDED, Doubt.CONFOUNDED),
        ((dof <= 0) & (not known_sigma or sums.scores is not None), Doubt.NO_FREEDOM),
        (~(slope > 0) | _few_inliers(sums, dof), Doubt.ALL_OUTLIERS),
        (~exact & ~(offset <= _MOST_OFFSET * errors), Doubt.OFF_OPTIMUM),
    )
    errors, doubts, spread = fusion_barrier((errors, doubts, spread))
    correlation = fusion_barrier((inverse.matrix + inverse.matrix.T) / 2 / outer(spread, spread))
    factors = inverse.factors.scaled(deviation * inverse.scale)
    if sums.scores is not None:
        factors = _robust(inverse, sums, dof)
        errors, correlation = factors.errors, factors.correlation
        errors = where(exact, jnp.maximum(errors, offset), errors)
    typed = lambda part: part.astype(x.dtype)
    bars = typed(errors), typed(correlation), doubts, jax.tree.map(typed, factors)
    covariance, details = flagged(*bars, space.fixed, success)
    return ErrorBars(covariance, dof, _with_sums(details, sums, dof, space, x), accurate)


def _by_normal_equations(sums: Sums, free: Array, eps: float) -> tuple[_Inverse, Array]:
    """With whether it is accurate."""
    scale, matrix, accurate = inverse_if_accurate(sums.gram, free, eps, sums.error)
    sound = where(accurate, matrix, jnp.eye(free.size, dtype=matrix.dtype))
    factor = where(free[:, None], row_products(sound, conjugate_rows(sound)), 0)
    factors, none = Factors(factor, jnp.zeros_like(factor)), jnp.zeros(free.size, jnp.int8)
    return _Inverse(scale, matrix, factors, none, free.sum(dtype=jnp.int32)), accurate


def _robust(inverse: _Inverse, sums: Sums, dof: Array) -> Factors:
    assert sums.scores is not None
    plain, deviation = inverse.factors.scaled(inverse.scale), _deviation(sums, dof, False)[0]
    factor = sums.scores.factor(plain.factor, sums.count, dof, of_curve=True)
    return Factors(factor, deviation * plain.null)


def free_and_bound(space: Space, x: Array) -> tuple[Array, Array]:
    active = space.active(x)
    bound = jnp.zeros(x.size, bool) if active is None else active != 0
    return ~bound if space.fixed is None else ~bound & ~space.fixed, bound


def _active_constraints(space: Feasible, point: Point, eps: float) -> Elimination:
    active = (point.constraints.multipliers != 0) | (space.limits.lower == space.limits.upper)
    return space.eliminated(point, active, eps)


def _along_constraints(
    sums: Sums, space: Feasible, point: Point, eps: float
) -> tuple[Sums, Array, Callable[[Array], Array]]:
    """The sums for the parameters that the constraints leave free, those, and their frame."""
    assert sums.rows is not None
    found, free = _active_constraints(space, point, eps), space.is_movable(point.x)
    basis, given = found.null_basis(free), where(free[:, None], sums.rows, 0)
    rows = matmul(basis.T.astype(given.dtype), given)
    # Where the effects of several parameters cancel, only their rounding is left.
    terms = vecmat(jax.vmap(norm)(given), jnp.abs(basis))
    is_rounding = jax.vmap(norm)(rows) <= threshold(rounding_error(len(rows), eps)) * terms
    rows = where(is_rounding[:, None], 0, rows)
    reduced = dataclasses.replace(sums, rows=rows, gram=gram(rows))
    return reduced, free & ~found.basic, lambda direction: matvec(basis, direction)


def _embedded(inverse: _Inverse, frame: Callable[[Array], Array], normals: Array) -> _Inverse:
    """For the entries of a point on a manifold or on constraints, from that along its tangents."""
    columns = jax.vmap(frame, out_axes=1)(diagonal_matrix(inverse.scale))
    scale = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
    columns /= where(is_positive(scale), scale, 1)[:, None]
    matrix = matmul(matmul(columns, inverse.matrix), columns.T)
    # An entry that no direction changes has no variance, and is correlated with nothing.
    matrix += diagonal_matrix(where(is_positive(scale), 0, jnp.ones_like(scale)))
    doubts = jnp.max(where(columns != 0, inverse.doubts[None], jnp.int8(0)), axis=1)
    return _Inverse(scale, matrix, inverse.factors.mapped(columns), doubts, inverse.rank - normals)


def _by_qr(rows: Array, free: Array, *, eps: float) -> _Inverse:
    """From a QR factorisation of the Jacobian, which does not square its condition number."""
    norms = lax.stop_gradient(jax.vmap(norm)(rows))
    has_effect = norms > jnp.finfo(rows.dtype).tiny / eps
    used, identity = free & has_effect, jnp.eye(len(rows), dtype=rows.dtype)
    scale, unused = 1 / where(used, norms, 1), where(used[None], 0, identity)
    factor = triangular_factor(jnp.hstack([where(used[:, None], rows * scale[:, None], 0), unused]))
    null = NullSpace.of_factor(factor, rounding_error(len(rows), eps))
    # Filling in the null space gives a generalised inverse, and all of those agree on the
    # variances of the determined parameters.
    filled = triangular_factor(jnp.hstack([factor.T, null.basis]))
    doubts = first_doubt(
        (free & ~has_effect, Doubt.NO_EFFECT), (null.undetermined, Doubt.CONFOUNDED)
    )
    rank = used.sum(dtype=jnp.int32) - null.dimension
    factor = solve_upper(filled, identity)
    factors = Factors(factor, null.unnoticed(1)).scaled(used.astype(scale.dtype))
    return _Inverse(scale, gram(factor), factors, doubts, rank)


def dispersion(sums: Sums, dof: Array, known_sigma: bool) -> Array:
    """How much the objective rises when a parameter moves by its standard error."""
    deviation, curvature = _deviation(sums, dof, known_sigma)
    return deviation * deviation * curvature


def _deviation(sums: Sums, dof: Array, known_sigma: bool) -> tuple[Array, Array]:
    """The factor on the errors that the Jacobian gives, and the loss's mean curvature."""
    one, least = jnp.ones_like(sums.rounding), sums.rounding / 2
    if known_sigma:
        return one / sums.unit, one
    freedom = jnp.maximum(dof, 1).astype(least.dtype)
    deviation = jnp.sqrt(jnp.maximum(sums.slope_squares / freedom, least * least))
    if sums.robust is None:
        return deviation, one
    # The covariance of an M-estimate, with its correction for a small sample (Huber, 1981).
    count = sums.count.astype(least.dtype)
    mean = sums.robust.total / count
    variation = sums.robust.squares / count / (mean * mean) - 1
    return deviation * (1 + (1 - freedom / count) * variation) / mean, mean


def _few_inliers(sums: Sums, dof: Array) -> Array:
    """Whether too few are left to tell the loss's mean curvature. A fit can interpolate `rank`."""
    if sums.robust is None:
        return jnp.bool(False)
    rank = sums.count - dof
    many = sums.robust.total >= _MANY * rank.astype(sums.squares.dtype)
    return (sums.robust.inliers - rank < dof // 3) & ~many


def first_doubt(*cases: tuple[Array, Doubt]) -> Array:
    doubt = jnp.int8(Doubt.NONE)
    for holds, reason in reversed(cases):
        doubt = where(holds, jnp.int8(reason), doubt)
    return doubt


def flagged(
    errors: Array, correlation: Array, doubts: Array, factors: Factors, fixed: Any, success: Array
) -> tuple[Array, Details]:
    """The covariance and its details, with inf or NaN for each doubt."""
    doubtful, diagonal = doubts != Doubt.NONE, jnp.eye(errors.size, dtype=bool)
    infinite = doubtful & (doubts <= Doubt.NO_FREEDOM)
    covariance = correlation * outer(errors, errors)
    # A variance can be too small or too large for the dtype, where its root is not.
    lost = doubtful | (errors > 0) & ~((errors * errors > 0) & (errors * errors < jnp.inf))
    covariance = where(either(lost), jnp.nan, covariance)
    covariance = with_fixed(where(diagonal & infinite[None], jnp.inf, covariance), fixed)
    errors = where(infinite, jnp.inf, where(doubtful, jnp.nan, errors))
    correlation = where(either(doubtful), jnp.nan, where(diagonal, 1, correlation))
    if fixed is not None:
        errors, correlation = where(fixed, 0, errors), where(either(fixed), blank(), correlation)
    parts = (where(success, part, jnp.nan) for part in (covariance, errors, correlation))
    covariance, errors, correlation = parts
    return covariance, Details(errors, correlation, doubts, **factors._asdict())
