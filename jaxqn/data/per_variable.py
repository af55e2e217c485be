"""Options with a value for each variable, such as bounds, as users give them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data import intake
from jaxqn.data.layout import Layout


def spread(layout: Layout, prefix: PyTree, name: str, default: float | None = None) -> Any:
    """One real number a variable, from a scalar, an array or a pytree prefix of the start.

    A dict may leave out names, which get the `default`, and a dot in a name reaches into a nested
    one. A scalar stays a scalar, and known values stay NumPy, so they can be checked at once.
    """
    xp = jnp if is_traced(prefix) else np

    def fill(value: Any, shape: tuple[int, ...], held: np.dtype) -> Any:
        if isinstance(value, list | tuple):
            value = [default if entry is None else entry for entry in value]
        value = xp.asarray(intake.as_array(default if value is None else value, name))
        if value.dtype.kind == "c" or (value.dtype == bool) != isinstance(default, bool):
            wanted = "booleans" if isinstance(default, bool) else "real numbers"
            raise TypeError(f"it holds something other than {wanted}")
        return xp.broadcast_to(value.astype(held).astype(layout.dtype), shape)

    def walk(value: Any, part: Any) -> list[Any]:
        if isinstance(part, int):
            dtype = layout.dtypes[part]
            entries = fill(value, layout.shapes[part], jnp.finfo(dtype).dtype).ravel()
            return [entries] * (2 if dtype.kind == "c" else 1)
        if not jax.tree.leaves(part):
            return []
        return [piece for pair in _paired(value, part) for piece in walk(*pair)]

    try:
        scalar = prefix is None or (jax.tree_util.all_leaves([prefix]) and np.ndim(prefix) == 0)
        with np.errstate(over="ignore"):  # too large for float32 is as good as infinite
            if scalar and set(layout.dtypes) == {layout.dtype}:
                return fill(prefix, (), layout.dtype)
            return xp.concatenate(walk(prefix, layout.numbered()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a scalar, or arrays that follow the structure of `x0` ({layout}) "
            f"and broadcast to its shapes, but {str(error).rstrip('.')}."
        ) from None


def fixed_mask(layout: Layout, fixed: Any, option: str = "fixed") -> Any:
    """Which variables are marked, from their names or from a pytree prefix of booleans."""
    if fixed is None:
        return None
    names = [fixed] if isinstance(fixed, str) else fixed
    listed = isinstance(names, list | tuple | set | frozenset)
    if not (listed and all(isinstance(name, str) for name in names)):
        mask = spread(layout, fixed, option, False) != 0
        return (jnp if is_traced(mask) else np).broadcast_to(mask, layout.size)

    paths = [path for path, _ in jax.tree.leaves_with_path(layout.numbered())]
    # A name holds all below it, and a dot reaches into a nested dict.
    owners = [{_name(path[: k + 1]) for k in range(len(path))} for path in paths]
    if unknown := sorted(set(names).difference(*owners)):
        known = sorted(set().union(*owners))
        cure = f"The names are {known}" if known else "Give one boolean for each entry"
        raise ValueError(f"`{option}` has {unknown}, which the start does not name. {cure}.")
    return (
        np.repeat([not owner.isdisjoint(names) for owner in owners], layout.sizes)
        if names
        else None
    )


def _paired(value: Any, part: PyTree) -> list[tuple[Any, PyTree]]:
    """Each child of a node of the start, with its share of `value`."""
    named, kind = _children(part)
    children = [child for _, child in named]
    if hasattr(value, "to_dict") and isinstance(part, Mapping):  # a pandas Series, by its labels
        value = value.to_dict()
    values, given = _children(value)
    if isinstance(part, list | tuple) and _is_sequence(value, len(children)):
        return list(zip(value, children, strict=True))
    if value is None or jax.tree_util.all_leaves([value]):
        return [(value, child) for child in children]
    if given == kind:
        return list(zip([entry for _, entry in values], children, strict=True))
    if not isinstance(value, Mapping):
        raise ValueError(f"it has {given} where `x0` has {kind}")
    names, by_name = [_name(path) for path, _ in named], {str(k): v for k, v in value.items()}
    for dotted in [name for name in by_name if name not in names]:
        head, _, rest = dotted.partition(".")
        if rest and head in names and isinstance(below := by_name.get(head, {}), Mapping):
            by_name[head] = {**below, rest: by_name.pop(dotted)}
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(f"it names {unknown} where the names are {names}")
    return [(by_name.get(name), child) for name, child in zip(names, children, strict=True)]


def _children(tree: PyTree) -> tuple[list[Any], Any]:
    """A pytree's top node, taken apart."""
    return jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_sequence(value: Any, length: int) -> bool:
    """Lists, tuples and 1-D arrays stand in for one another."""
    if isinstance(value, list | tuple):
        return len(value) == length
    return getattr(value, "shape", None) == (length,)
