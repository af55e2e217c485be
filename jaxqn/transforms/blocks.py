"""`vmap` in blocks, so that on the CPU a function's intermediate arrays stay in the cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.arrays.trees import PyTree, nbytes, separate
from jaxqn.transforms.widths import CACHE_BYTES

_BLOCK, _WIDE_BLOCK = 8, 128
_SMALL_BATCH = 16 * _BLOCK  # fits in the cache as it is


def in_blocks(
    function: Callable[[PyTree], PyTree], wide: bool = False
) -> Callable[[PyTree], PyTree]:
    """`function`, which must close over no traced value, with that rule for `vmap`.

    Blocks should be `wide` if it has many small operations, so that more problems share each.
    """
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def rule(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, Any]:
        own, merge = separate(inputs, jax.tree.leaves(batched))
        one = lambda row: function(merge(row))
        whole = lambda: jax.vmap(one)(own)
        fitting = min(_WIDE_BLOCK, CACHE_BYTES * size // max(1, nbytes(own))) if wide else 0
        block = max(_BLOCK, fitting)
        by_block = lambda: _map_evenly(one, own, size, block)
        outputs = (
            whole() if size <= _SMALL_BATCH else lax.platform_dependent(cpu=by_block, default=whole)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    # A rule for `vmap` cannot be transposed, so derivatives go without it.
    differentiable = jax.custom_jvp(blocked)
    differentiable.defjvp(lambda inputs, changes: jax.jvp(function, inputs, changes))
    return differentiable


def _map_evenly(function: Callable[[Any], PyTree], rows: Any, size: int, block: int) -> PyTree:
    """The last row fills the last block, since a shorter one would be compiled apart."""
    spare = -size % block
    fill = lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, 0)]) if spare else leaf
    outputs = lax.map(function, jax.tree.map(fill, rows), batch_size=block)
    return jax.tree.map(lambda leaf: leaf[:size], outputs)
