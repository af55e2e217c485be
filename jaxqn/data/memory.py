"""The memory that data lives in: who may still change it, and how much there is."""

import math
import mmap
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.trees import T, is_traced

# The largest dense matrix, and the largest history of iterates, that one problem may ask for.
MAX_BYTES = 2**31


def isolated(function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, which no later change to a NumPy array among them can alter.

    JAX returns before a computation has run, and on the CPU it reads an aligned array in place.
    """
    leaves, structure = jax.tree.flatten(inputs)
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):
        return function(*inputs)
    if any(map(is_traced, leaves)):  # under `vmap` or `grad` there is no result to wait for
        return function(*jax.tree.unflatten(structure, map(copied, leaves)))
    outputs = function(*inputs)
    return outputs if is_traced(outputs) else jax.block_until_ready(outputs)


def copied(leaf: Any) -> Any:
    """A NumPy array in memory of its own, unless it is a file that may be too large for that."""
    return np.array(leaf) if isinstance(leaf, np.ndarray) and not _is_a_file(leaf) else leaf


def _is_a_file(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def device_memory() -> float:
    """In bytes, of the device that JAX computes on by default."""
    chosen = jax.default_device.value
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def host_memory() -> float:
    """In bytes, or infinity if it cannot be told."""
    on_posix = hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if on_posix else math.inf
