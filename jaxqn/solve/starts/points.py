"""The option `starts`, and the points that it stands for."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import clip, is_positive, where
from jaxqn.arrays.trees import is_traced, node, static
from jaxqn.checks import check_count
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.data.memory import MAX_BYTES
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space
from jaxqn.spaces.box import Box
from jaxqn.spaces.riemannian import Riemannian

_MOST_VARIABLES = 21_201  # for which SciPy has Sobol's sequence
_DECADES = 100  # the ratio of two bounds from which the scale is logarithmic
_REACH = 2  # without bounds: how far from x0 a start may be, in multiples of its size
_FACTOR = 10.0  # beside one bound: the most by which a start is nearer to it than x0, or farther
_GOLDEN = (5**0.5 - 1) / 2


@node
class Starts:
    rows: Any  # one for each start
    in_unit_cube: bool = static()  # they are yet to be placed in the space, and x0 comes first

    @classmethod
    def of(cls, starts: Any, layout: Layout) -> "Starts":
        if not isinstance(starts, numbers.Number):
            return cls(_as_rows(starts, layout), False)
        check_count("starts", starts, least=1)
        count = int(starts)  # type: ignore[call-overload]
        if layout.size > _MOST_VARIABLES or count * layout.size * 8 > MAX_BYTES:
            raise ValueError(
                f"`starts={count}` is too many for {layout.size:,} variables. Give a few starts of "
                "your own, shaped like `x0` with a leading axis."
            )
        return cls(_sobol(count - 1, layout.size).astype(layout.dtype), True)

    @property
    def count(self) -> int:
        return self.rows.shape[0] + self.in_unit_cube

    def points(self, space: Space, x0: Array) -> Array:
        """In a space that is anchored at x0, and so holds the fixed variables there."""
        if not self.in_unit_cube:
            return jnp.asarray(self.rows)
        placed = jax.vmap(functools.partial(_placed, space, space.enter(x0)[0]))(self.rows)
        return jnp.concatenate([x0[None], placed])


@functools.lru_cache(8)
def _sobol(count: int, size: int) -> np.ndarray:
    """Shifted, after Cranley and Patterson (1976), so that no two variables ever start equal."""
    from scipy.stats import qmc  # which takes half a second to import

    points = qmc.Sobol(size, scramble=False).random_base2(count.bit_length())[:count]
    return (points + _GOLDEN * np.arange(1, size + 1)) % 1


def _placed(space: Space, x0: Array, share: Array) -> Array:
    size, centred = where(is_positive(jnp.abs(x0)), jnp.abs(x0), 1), 2 * share - 1
    if isinstance(space, Riemannian):
        size = where(is_positive(space.magnitude(x0)), space.magnitude(x0), 1)
        step, one = space.tangential(x0, _REACH * size * centred), jnp.ones((), x0.dtype)
        return space.locate(Point(x0, one, jnp.zeros_like(x0), None), step)
    x = x0 + _REACH * size * centred
    if not isinstance(space, Box):
        return x
    lower, upper = (jnp.broadcast_to(side, x0.shape) for side in (space.lower, space.upper))
    for bound, inwards in ((lower, 1), (upper, -1)):
        gap = inwards * (x0 - bound)
        beside = bound + inwards * where(is_positive(gap), gap, size) * _FACTOR**centred
        x = where(gap <= _REACH * size, beside, x)
    ratio = upper / lower
    spans_decades = (ratio >= _DECADES) & (lower > 0) | (ratio <= 1 / _DECADES) & (upper < 0)
    between = where(spans_decades, lower * ratio**share, (1 - share) * lower + share * upper)
    return clip(where(jnp.isfinite(between), between, x), lower, upper)


def _as_rows(starts: Any, layout: Layout) -> Any:
    try:
        if intake.is_number_list(starts) and len(layout.shapes) > 1:  # each is a list like x0
            starts = layout.structure.unflatten(np.transpose(starts))
        given = layout.structure.flatten_up_to(starts)
        leaves = [intake.as_array(leaf, "starts") for leaf in given]
        count = len(leaves[0])
        if not count or [leaf.shape for leaf in leaves] != [(count, *s) for s in layout.shapes]:
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"`starts` must be a whole number, or be like the start ({layout}) with one more "
            f"leading axis in each array, but it is {starts!r:.60}."
        ) from None
    if is_traced(leaves):
        return jax.vmap(layout.flatten)(leaves)
    leaves = list(map(np.asarray, leaves))
    return np.stack([layout.flatten([leaf[k] for leaf in leaves], np) for k in range(count)])
