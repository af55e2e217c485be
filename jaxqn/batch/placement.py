"""The device that a batch is meant for."""

import contextlib
from typing import Any

import jax

from jaxqn.arrays.trees import PyTree, is_traced


def on_device_of(inputs: PyTree) -> Any:
    """A context whose default device is the one that an input is committed to, as in `jit`."""
    for leaf in jax.tree.leaves(inputs):
        placed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        if placed and len(leaf.devices()) == 1:
            return jax.default_device(*leaf.devices())
    return contextlib.nullcontext()


def on_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"
