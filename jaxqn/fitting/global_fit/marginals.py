"""Each row's `Fit`, with its marginal errors in the joint fit.

For one row, all the others only add to what is known of the shared parameters. So its covariance is
that of a small fit, whose Jacobian has the whole Schur complement in place of the row's own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.ops import blank, is_positive, where
from jaxqn.execution.blocks import in_blocks
from jaxqn.fitting import solving
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.global_fit.descent import Joint
from jaxqn.fitting.global_fit.elimination import (
    Places,
    Row,
    Split,
    joined,
    kept,
    placed,
    scaled,
    scaled_twice,
    total,
)
from jaxqn.inference.sums import Sums
from jaxqn.linalg import rank
from jaxqn.linalg.products import gram, matmul, norm
from jaxqn.loop import state
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space


@functools.cache
def of_rows(places: Places) -> Callable[[Joint, Row, solving.Facts], Fit]:
    """The function for the shared parameters in those places, which is always the same one."""

    def marginal_fits(joint: Joint, rows: Row, facts: solving.Facts) -> Fit:
        live, ratio = joint.live, rows.reduced.unit / joint.unit
        jacobians, ranks = _jacobians(places, joint, rows, ratio)
        pooled, solvers = _pooled(rows.sums, joint, ratio), _solvers(places, joint, rows)
        runs = _runs(places, joint, rows, ratio, solvers.space.fixed)
        runs = runs._replace(curvature=2 * jax.vmap(gram)(jacobians))

        def conclude(given: tuple[Sums, tuple, solving.Facts]) -> Fit:
            pooled, (own, *call), facts = given
            found = dataclasses.replace(pooled, gram=gram(own["rows"]), **own)
            return solving.fit_from(found, *call, facts)[0]  # type: ignore[call-arg]

        chi_square = kept(rows.sums.chi_square, live, blank())
        own = {
            "rows": jacobians,
            "chi_square": chi_square,
            "eliminated": total(ranks, live) - ranks,
        }
        each = lambda own: in_blocks(conclude, wide=True)((pooled, own, facts))
        fits = jax.vmap(each)((own, rows.of_sets, solvers, runs, joint.starts))
        share = (rows.sums.count - ranks).astype(ratio.dtype)
        own_dof = share * (fits.dof.astype(ratio.dtype) / total(share, live))
        return dataclasses.replace(fits, details=fits.details._replace(own_dof=own_dof))

    return marginal_fits


def _jacobians(places: Places, joint: Joint, rows: Row, ratio: Array) -> tuple[Array, Array]:
    """Those of the small fits, each transposed, and the rank of each row's own parameters."""
    x, at = rows.point.x, np.array(places)
    assert rows.sums.rows is not None
    triangles = kept(scaled(rows.sums.rows, ratio).astype(x.dtype), joint.live)
    ridge = rank.threshold(rank.rounding_error(x.shape[1], joint.solver.eps))

    def split(given: tuple[Array, Space, Array]) -> Split:
        return Split.of(given[0], given[1].is_movable(given[2]), places, ridge)

    splits = jax.vmap(in_blocks(split, wide=True))((triangles, rows.solver.space, x))
    sizes = jax.vmap(norm, 1)(triangles[:, at].swapaxes(1, 2).reshape(-1, len(at)))
    shared = _without_null_space(joined(splits.shared, joint.live), sizes, ridge)
    whole = jnp.zeros((len(at), x.shape[1]), x.dtype).at[:, at].set(shared)
    parts = splits.own.at[:, :, at].add(splits.cross), lax.broadcast(whole, (len(x),))
    return jnp.concatenate(parts, axis=1).swapaxes(1, 2), splits.rank


def _pooled(sums: Sums, joint: Joint, ratio: Array) -> Sums:
    """The sums over all observations. What belongs to one row is still the first's."""
    count, live = total(sums.count, joint.live), joint.live
    of_squares = lambda each: total(scaled_twice(each, ratio), live)
    shares = jnp.sqrt(sums.count.astype(ratio.dtype) / count.astype(ratio.dtype))
    return dataclasses.replace(
        jax.tree.map(lambda leaf: leaf[0], sums),
        count=count,
        squares=of_squares(sums.squares),
        slope_squares=of_squares(sums.slope_squares),
        rounding=lax.stop_gradient(norm(kept(scaled(sums.rounding, ratio * shares), live))),
        unit=joint.unit,
        robust=jax.tree.map(lambda each: total(each, live), sums.robust),
    )


def _solvers(places: Places, joint: Joint, rows: Row) -> Solver:
    """Each row's, with the shared parameters as free and as bounded as in the joint fit."""
    x, space, changes = rows.point.x, rows.solver.space, {}
    for name in ("lower", "upper", "fixed"):
        own = jnp.broadcast_to(getattr(space, name).reshape(len(x), -1), x.shape)
        changes[name] = placed(own, places, getattr(joint.solver.space, name))
    return dataclasses.replace(rows.solver, space=dataclasses.replace(space, **changes))


def _runs(places: Places, joint: Joint, rows: Row, ratio: Array, fixed: Any) -> Run:
    """Each row's, with the status and the counts of the joint fit if it is live."""
    run, live, flat = state.finish(joint.solver, joint.run), joint.live, joint.rows.flat
    value, gradient = (kept(scaled_twice(part, ratio), live, blank()) for part in rows.point[1:3])
    gradient = where(fixed, 0, placed(gradient, places, run.point.gradient))
    point = Point(rows.point.x, value, gradient, None)
    status = where(live, run.status, joint.rows.status)
    flat = flat if run.flat is None else placed(flat, places, run.flat)
    nit, nfev = (jnp.broadcast_to(count, live.shape) for count in (run.nit, run.nfev))
    return Run(point, None, nit, nfev, status, None, None, flat, jnp.zeros_like(live))


def _without_null_space(factor: Array, sizes: Array, ridge: float) -> Array:
    """What the ridge has left of a column that the rows' own parameters can make up for is removed.

    `sizes` are the columns' lengths before the elimination.
    """
    sizes = lax.stop_gradient(where(is_positive(sizes), sizes, 1))
    factor = factor / sizes[None]
    basis = rank.NullSpace.of_factor(factor, ridge).basis
    return (factor - matmul(matmul(factor, basis), basis.T)) * sizes[None]
