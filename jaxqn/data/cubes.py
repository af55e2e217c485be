"""The dims and coordinates of an xarray cube: followed on the way in, and kept for the way out."""

import dataclasses
import pickle
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake

_POINTWISE = "sigma", "sigma_x", "groups"  # like `xdata`, they are spread over a whole data set


@dataclasses.dataclass(frozen=True)
class Labels:
    """Of the axes of a batch."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    # A pickle of the dims, values and attributes of each coordinate. Bytes can be hashed, as a
    # static field must be, and need no xarray to be stored or opened.
    sealed: bytes

    @classmethod
    def of(cls, dims: Iterable[Hashable], shape: tuple[int, ...], coords: dict) -> "Labels":
        return cls(tuple(dims), shape, pickle.dumps(coords, protocol=5))

    @property
    def coords(self) -> dict[Hashable, tuple]:
        return pickle.loads(self.sealed)

    def __getitem__(self, index: tuple) -> "Labels":
        """With an entry for each axis. Any but integers and slices make new dims."""
        shape = np.broadcast_to(False, self.shape)[index].shape
        if all(isinstance(at, slice) or (np.shape(at) == () and at is not None) for at in index):
            of = dict(zip(self.dims, index, strict=True))
            kept = lambda dims: tuple(dim for dim in dims if isinstance(of[dim], slice))
            part = lambda dims, values: (kept(dims), values[*(of[dim] for dim in dims), ...])
            dims = kept(self.dims)
        else:
            dims = unnamed(len(shape))
            part = lambda own, values: (dims, _spread(values, own, self.dims, self.shape)[index])
        coords = {name: (*part(*each[:2]), each[2]) for name, each in self.coords.items()}
        return self.of(dims, shape, coords)


def unnamed(count: int) -> tuple[str, ...]:
    return tuple(f"dim_{k}" for k in range(count))


def aligned(
    inputs: dict[str, PyTree], dims: Any, mapped: set[str]
) -> tuple[dict[str, PyTree], set[str], Labels]:
    """The inputs of a batch of fits as plain arrays, the names of those to map, and the labels.

    `dims` are those of one data set. An input that has any of the others is mapped.
    """
    dims = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    inputs = jax.tree.map(lambda v: dict(v) if hasattr(type(v), "data_vars") else v, inputs)
    cubes = jax.tree.leaves(inputs["ydata"])
    if not cubes or not all(map(_is_labelled, cubes)):
        raise TypeError(
            "`dims` needs `ydata` as an xarray DataArray or Dataset. For a plain array, put the "
            "axes of the batch first, and give their number as `batch_dims`."
        )
    sizes = {dim: size for cube in cubes for dim, size in cube.sizes.items()}
    batch = tuple(dim for dim in sizes if dim not in dims)
    if not (dims and batch) or set(dims) - set(sizes):
        raise ValueError(
            f"`dims` must name some of the dims of `ydata`, {tuple(sizes)}, and leave others for "
            f"the batch, but it is {dims}. For one fit, use `curve_fit`."
        )
    shape = tuple(sizes[dim] for dim in batch)
    indexes = {dim: index for cube in cubes[::-1] for dim, index in cube.indexes.items()}
    has_batch = lambda leaf: _is_labelled(leaf) and not set(leaf.dims).isdisjoint(batch)
    found = {name for name, tree in inputs.items() if any(map(has_batch, jax.tree.leaves(tree)))}

    def plain(name: str, leaf: Any, label: str) -> Any:
        leading = batch if name in found | mapped else ()
        if not _is_labelled(leaf):
            is_array = intake.is_number_list(leaf) or np.ndim(leaf) > 0
            is_shared = leading and is_array and name not in mapped
            return np.broadcast_to(leaf, shape + np.shape(leaf)) if is_shared else leaf
        leaf = _in_order(leaf, label, sizes, indexes)
        own = [dim for dim in dims if dim in leaf.dims]
        is_pointwise = name in _POINTWISE or (name == "xdata" and own)
        own = list(dims) if is_pointwise and _is_labelled(inputs["ydata"]) else own
        order = (*leading, *own, *(dim for dim in leaf.dims if dim not in sizes))
        return _spread(leaf.data, leaf.dims, order, [(sizes | dict(leaf.sizes))[d] for d in order])

    def each(name: str, tree: PyTree) -> PyTree:
        is_list = lambda v: intake.is_number_list(v) and not (name == "args" and v is tree)
        return intake.map_named(lambda *leaf: plain(name, *leaf), tree, name, is_list)

    is_labelled = lambda tree: any(map(_is_labelled, jax.tree.leaves(tree)))
    inputs |= {name: each(name, tree) for name, tree in inputs.items() if is_labelled(tree)}
    return inputs, mapped | found, Labels.of(batch, shape, _coords(cubes, batch))


def _is_labelled(leaf: Any) -> bool:
    return hasattr(type(leaf), "coords") and hasattr(type(leaf), "dims")


def _in_order(array: Any, name: str, sizes: Mapping, indexes: Mapping) -> Any:
    """With its entries in the order of `ydata`'s coordinates."""
    for dim in set(array.dims) & set(sizes):
        own, wanted = array.indexes.get(dim), indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            if not (own.is_unique and wanted.isin(own).all()):
                raise ValueError(
                    f"`{name}` lacks some of `ydata`'s coordinates along {dim!r}. Use "
                    "`.reindex_like(ydata)` or `.assign_coords(...)` to give it the same."
                )
            array = array.sel({dim: wanted})
        if array.sizes[dim] != sizes[dim]:
            raise ValueError(
                f"`{name}` has {array.sizes[dim]} entries along {dim!r}, but `ydata` has "
                f"{sizes[dim]}."
            )
    return array


def _spread(values: Any, own: tuple, dims: tuple, shape: Iterable[int]) -> np.ndarray:
    """A view with those `dims`, of an array that has some of them as its `own`."""
    values = np.asarray(values).transpose([own.index(dim) for dim in dims if dim in own])
    return np.broadcast_to(values[*(slice(None) if d in own else None for d in dims)], tuple(shape))


def _coords(cubes: list[Any], batch: tuple) -> dict[Hashable, tuple]:
    return {
        name: (each.dims, np.array(each.values), dict(each.attrs))
        for cube in cubes
        for name, each in cube.coords.items()
        if set(each.dims) <= set(batch)
    }
