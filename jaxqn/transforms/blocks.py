"""`vmap` in blocks, so that on the CPU a function's intermediate arrays stay in the cache."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxqn.arrays.trees import PyTree, separate

_BLOCK = 8
_SMALL_BATCH = 16 * _BLOCK  # fits in the cache as it is


def in_blocks(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`function`, which must close over no traced value, with that rule for `vmap`."""
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def rule(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, Any]:
        own, merge = separate(inputs, jax.tree.leaves(batched))
        one = lambda row: function(merge(row))
        whole = lambda: jax.vmap(one)(own)
        by_block = lambda: lax.map(one, own, batch_size=_BLOCK)
        outputs = (
            whole() if size <= _SMALL_BATCH else lax.platform_dependent(cpu=by_block, default=whole)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return blocked
