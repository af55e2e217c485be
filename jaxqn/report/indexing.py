"""A part of a batch, by any index that an array of the batch's shape takes."""

from typing import Any

import jax
import numpy as np

from jaxqn.arrays.special import as_view
from jaxqn.arrays.trees import T, is_traced, transfers_on_purpose


def whole_index(index: Any, shape: tuple[int, ...]) -> tuple:
    """Checked, with an entry for every axis of the batch, so that it reaches no others."""
    if not shape:
        raise TypeError(
            "Only a batch can be indexed, and this is one problem. Its parts are attributes, as in "
            "`.x`."
        )
    parts = index if isinstance(index, tuple) else (index,)
    is_plain = lambda part: part is None or part is ... or isinstance(part, slice | int)
    parts = tuple(part if is_plain(part) or is_traced(part) else np.asarray(part) for part in parts)
    if not is_traced(parts):  # JAX would quietly clamp an index that is out of range
        np.broadcast_to(False, shape)[parts]
    is_mask = lambda part: hasattr(part, "dtype") and part.dtype.kind == "b"
    used = sum(p.ndim if is_mask(p) else p is not None and p is not ... for p in parts)
    at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    return *parts[:at], *[slice(None)] * (len(shape) - used), *parts[at + 1 :]


@transfers_on_purpose
def taken(batch: T, index: tuple) -> T:
    """NumPy does it where it can, since XLA would compile a kernel for each leaf."""

    def take(leaf: Any) -> Any:
        if is_traced(index):
            return jax.numpy.asarray(leaf)[index]
        part = as_view(leaf)[*index, ...]
        return jax.device_put(part) if isinstance(leaf, jax.Array) else part

    return jax.tree.map(take, batch)
