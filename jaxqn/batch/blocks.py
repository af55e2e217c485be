"""`vmap` in blocks, so that on the CPU a function's intermediate arrays stay in the cache."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxqn.trees import PyTree

_BLOCK = 8


def in_blocks(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`function`, which must close over no traced value, with that rule for `vmap`."""
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def rule(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, Any]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        own = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]

        def one(row: list[Any]) -> PyTree:
            pairs = zip(leaves, row, strict=True)
            return function(
                jax.tree.unflatten(structure, [a if b is None else b for a, b in pairs])
            )

        whole = lambda: jax.vmap(one)(own)
        by_block = lambda: lax.map(one, own, batch_size=_BLOCK)
        outputs = (
            whole() if size <= 16 * _BLOCK else lax.platform_dependent(cpu=by_block, default=whole)
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return blocked
