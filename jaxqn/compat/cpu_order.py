"""Reads and writes of large arrays that the CPU is to make one after another.

From JAX 0.12.2, a loop stays one kernel only if no two operations on 256 KiB or more could run side
by side. A pool reads and writes a few rows of such arrays at each turn, and is three times as slow
if XLA hands those to its threads.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.compat.xla import FUSES_SMALL_LOOPS, fusion_barrier

# In bytes. It is just under half of XLA's limit, since XLA counts the array of a write as both
# input and output, and adds the new rows.
_LARGE = 120 * 2**10


def in_turn(
    access: Callable[[int, Array], Array], arrays: Sequence[Array], index: Array
) -> list[Array]:
    """`access(k, index)` for each of the `arrays`. The index must not be negative.

    The largest come last, so that XLA can still leave them out if nothing else needs them.
    """
    # The added operations have no rules for the types that a mesh brings.
    ordered, results = FUSES_SMALL_LOOPS and jax.sharding.get_abstract_mesh().empty, {}
    for k in sorted(range(len(arrays)), key=lambda k: arrays[k].size):
        results[k] = access(k, index)
        if ordered and _is_large(arrays[k]):
            results[k] = fusion_barrier(results[k])
            index = lax.platform_dependent(index, results[k], cpu=_after, default=lambda i, _: i)
    return [results[k] for k in range(len(arrays))]


def _is_large(array: Array) -> bool:
    is_numeric = not jnp.issubdtype(array.dtype, jax.dtypes.extended)
    return is_numeric and array.size * array.dtype.itemsize >= _LARGE


def _after(index: Array, earlier: Array) -> Array:
    """The same index, computed from `earlier`, so that whatever uses it has to wait for that.

    A barrier would not do, since XLA removes those before it orders the kernels.
    """
    never = (index < 0) & (earlier[(0,) * earlier.ndim] == jnp.zeros((), earlier.dtype))
    return lax.select(never, jnp.zeros_like(index), index)
