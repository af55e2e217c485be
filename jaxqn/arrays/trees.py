"""Small pytree tools that every part shares."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.compat.values import is_tracer

PyTree = Any
T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def static(**options: Any) -> Any:
    """Declare a field of a `node` that shapes the compiled program instead of being traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def node(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def zeros(shapes: PyTree) -> PyTree:
    """Zeros with the shapes and dtypes of the leaves."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def stacked(trees: list[T], axis: int = 0) -> T:
    """Leaf by leaf, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


def size(tree: PyTree) -> int:
    """The number of entries in all leaves."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def nbytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def separate(
    tree: T, chosen: Iterable[bool], is_leaf: Callable[[Any], bool] | None = None
) -> tuple[list[Any], Callable[[Iterable[Any]], T]]:
    """The `chosen` leaves, and a function that gives the tree with others in their places."""
    leaves, structure = jax.tree.flatten(tree, is_leaf)
    places = [k for k, (_, flag) in enumerate(zip(leaves, chosen, strict=True)) if flag]

    def merge(others: Iterable[Any]) -> T:
        given = dict(zip(places, others, strict=True))
        return jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])

    return [leaves[k] for k in places], merge


def is_traced(tree: PyTree) -> bool:
    """Whether some leaf's value is unknown until the program runs."""
    if isinstance(tree, int | float | np.ndarray):  # asked many times in each call
        return False
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` is being traced: then even a new array is a tracer."""
    return is_traced(jax.device_put(np.int32(0)))


def transfers_on_purpose(function: Function) -> Function:
    """The transfer guard is to let it pass, as it does `jax.device_put`."""
    return jax.transfer_guard("allow")(function)
