"""A function of one problem, applied to the rows of a batch inside a compiled program."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays import control
from jaxqn.arrays.ops import put, take
from jaxqn.arrays.special import vmap_leaves
from jaxqn.arrays.trees import PyTree, T, nbytes, node, separate
from jaxqn.execution import widths
from jaxqn.tracing.programs import programs_in


@node
class Own:
    """A leaf that differs between the problems. All other leaves are shared by them."""

    rows: Any  # one for each problem

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[1:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _is_own(leaf: Any) -> bool:
    return isinstance(leaf, Own)


def marked(tree: T) -> T:
    return jax.tree.map(Own, tree)


def unmarked(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.rows if _is_own(leaf) else leaf, tree, is_leaf=_is_own)


def spread(tree: T, size: int) -> T:
    """Unmarked, with that many rows in the shared leaves too."""
    repeated = lambda leaf: np.broadcast_to(leaf, (size, *np.shape(leaf)))
    each = lambda leaf: leaf.rows if _is_own(leaf) else repeated(leaf)
    return jax.tree.map(each, tree, is_leaf=_is_own)


def _separate(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """The rows of its own leaves, and a function that gives the tree for one row of those."""
    own, of_one = separate(tree, map(_is_own, jax.tree.leaves(tree, _is_own)), _is_own)
    return [leaf.rows for leaf in own], of_one


def at_once(function: Callable[..., T], *operands: PyTree) -> T:
    """For all rows. An output that depends on no problem's own data stays shared."""
    rows, of_one = _separate(operands)
    if not rows:
        return function(*operands)
    # `vmap` gives every output a batch axis. Only a rule for it is told which of them need one.
    differing: set[int] = set()
    noted = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @noted.def_vmap
    def note(size: int, batched: list[list[bool]], leaves: list) -> tuple[list, list[bool]]:
        differing.update(k for k, is_batched in enumerate(batched[0]) if is_batched)
        return leaves, batched[0]

    def on_row(row: list[Array]) -> T:
        leaves, structure = jax.tree.flatten(function(*of_one(row)))
        return jax.tree.unflatten(structure, noted(leaves))

    leaves, structure = jax.tree.flatten(vmap_leaves(on_row)(rows))
    leaves = [Own(leaf) if k in differing else leaf[0] for k, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, leaves)


def computed(
    function: Callable[..., T], wide: bool, chosen: Array, count: Array, *operands: PyTree
) -> T:
    """For the first `count` of the `chosen` rows, one by one unless `wide`. The rest are zeros."""
    return _loop(lambda _, *operands: function(*operands), wide, chosen, count, None, operands)


def updated(
    function: Callable[..., T], wide: bool, chosen: Array, count: Array, state: T, *operands: PyTree
) -> T:
    """Like `computed`, for a function that takes a `state` first and gives the next."""
    return _loop(function, wide, chosen, count, unmarked(state), operands)


def _loop(
    function: Callable[..., T], wide: bool, chosen: Array, count: Array, state: Any, operands: tuple
) -> T:
    rows, of_one = _separate(operands)
    on_row = jax.jit(lambda state, row: function(state, *of_one(row)), inline=True)
    example = jax.eval_shape(take, (state, rows), count)
    outputs = state
    if state is None:
        blank = lambda leaf: jnp.zeros((len(chosen), *leaf.shape), leaf.dtype)
        outputs = jax.tree.map(blank, on_row.eval_shape(*example))
    width = 1
    if wide:
        working = widths.working_bytes(lambda inputs: on_row(*inputs), example)
        sizes = nbytes((example, on_row.eval_shape(*example))), nbytes(operands) - nbytes(rows)
        width = widths.of_pool_on_cpu(len(chosen), *sizes, working, True, programs_in(operands))
    inputs = lambda outputs: (None if state is None else outputs, rows)

    def add_row(k: Array, outputs: T) -> T:
        place = take(chosen, k)
        return put(outputs, place, on_row(*take(inputs(outputs), place)))

    def add_block(k: Array, outputs: T) -> T:
        # The last block is filled up with copies of its last row.
        places = chosen[jnp.minimum(k * width + lax.iota(np.int32, width), count - 1)]
        here = lambda leaf: leaf.at[places]
        given = jax.tree.map(lambda leaf: here(leaf).get(**_IN_BOUNDS), inputs(outputs))
        block = vmap_leaves(lambda _, inputs: on_row(*inputs))(places, given)
        return jax.tree.map(lambda leaf, new: here(leaf).set(new, **_IN_BOUNDS), outputs, block)

    blocks = lax.div(count + (width - 1), np.int32(width))
    return marked(control.repeat(blocks, add_row if width == 1 else add_block, outputs))


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
