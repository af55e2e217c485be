"""Small pytree tools that every part shares."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree = Any
T = TypeVar("T")

# Vectors from this length up outgrow the caches, so that memory traffic decides the speed.
LONG = 2**17
_TINY = 1024


def static(**options: Any) -> Any:
    """Declare a field of a `node` that shapes the compiled program instead of being traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def where(condition: Any, chosen: Any, otherwise: Any) -> Array:
    """`jnp.where`, but a Python number never enters the program as a float64."""
    dtype = jnp.result_type(chosen, otherwise)
    shape = jnp.broadcast_shapes(*map(np.shape, (condition, chosen, otherwise)))
    typed = lambda v: v.astype(dtype) if isinstance(v, Array) else np.asarray(v, dtype)
    sides = (jnp.broadcast_to(typed(side), shape) for side in (chosen, otherwise))
    return lax.select(jnp.broadcast_to(condition, shape), *sides)


def clip(value: Array, least: Any, most: Any) -> Array:
    return jnp.minimum(jnp.maximum(value, least), most)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), chosen, otherwise)


def take(tree: T, index: Array) -> T:
    """Row `index` of every leaf."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False),
        tree,
    )


def put(tree: T, index: Array, row: T) -> T:
    """The tree with row `index` of every leaf replaced, in place where XLA can."""
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0, allow_negative_indices=False),
        tree,
        row,
    )


def put_if(condition: Array, tree: T, index: Array, row: Callable[[], T]) -> T:
    """`put`, if the condition holds."""
    if any(math.prod(leaf.shape[1:]) >= LONG for leaf in jax.tree.leaves(tree)):
        return lax.cond(condition, lambda: put(tree, index, row()), lambda: tree)
    if size(tree) <= _TINY:  # one kernel, and under `vmap` no gather or scatter

        def masked(leaf: Array, new: Array) -> Array:
            here = condition & (jnp.arange(len(leaf), dtype=jnp.int32) == index)
            return where(here.reshape(-1, *[1] * (leaf.ndim - 1)), new[None], leaf)

        return jax.tree.map(masked, tree, row())
    return put(tree, index, select(condition, row(), take(tree, index)))


def zeros(shapes: PyTree) -> PyTree:
    """Zeros with the shapes and dtypes of the leaves."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def size(tree: PyTree) -> int:
    """The number of entries in all leaves."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def nbytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether some leaf's value is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is being traced: then even a new array is a tracer."""
    return is_traced(jax.device_put(np.int32(0)))


def once(tree: T) -> T:
    """Compute these values once. XLA would otherwise repeat their logic in every consumer."""
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)

    # Older compilers drop barriers before they fuse, but never repeat a division.
    def divided(leaf: Array) -> Array:
        if leaf.dtype == bool:
            return divided(leaf.astype(jnp.float32)) > 0
        if leaf.ndim or leaf.dtype.kind != "f":
            return leaf
        return leaf / lax.optimization_barrier(jnp.ones((), leaf.dtype))

    return jax.tree.map(divided, tree)


def lazily(length: int, needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which on long vectors is skipped unless `needed`. Short ones never branch."""
    return compute() if length < LONG else lax.cond(needed, compute, lambda: otherwise)
