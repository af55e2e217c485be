"""Which arguments of a batch differ between problems, and along which axis."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.special import with_sparse_shapes
from jaxqn.arrays.trees import PyTree, T
from jaxqn.batch import devices
from jaxqn.batch.grids import Grid
from jaxqn.compat.values import is_sparse
from jaxqn.data import intake, labels, precision

_KEEP_INTEGERS = "args", "xdata", "groups", "warm_start"  # those of other arguments become floats


class Split(NamedTuple):
    """A call's inputs and options, as a pair of dicts, taken apart."""

    rows: list[Any]  # the leaves that differ, each with its batch axis first
    template: PyTree  # everything else, with one row's shape where each of those belongs
    shapes: list[jax.ShapeDtypeStruct]  # those very objects
    names: list[str]
    exact: bool = True  # if not, the number of rows differs from call to call, as under a mask

    def with_slots(self, tree: PyTree) -> PyTree:
        """A tree made from the template, in a form that passes through `jit`."""
        slots = {id(shape): Slot(k) for k, shape in enumerate(self.shapes)}
        return jax.tree.map(lambda leaf: slots.get(id(leaf), leaf), tree)

    def with_rows(self, leaves: list[Any]) -> list[Any]:
        """The leaves that differ between problems in full, and None for the others."""
        rows = dict(zip(map(id, self.shapes), self.rows, strict=True))
        return [rows.get(id(leaf)) for leaf in leaves]

    def load(self, start: int, stop: int, mesh: Any = None) -> list[Any]:
        """Some rows as JAX will hold them. A memmap is read no sooner than this."""

        def rows(leaf: Any, shape: Any, name: str) -> Any:
            floats = jnp.issubdtype(shape.dtype, jnp.floating)
            convert = lambda a: precision.converted(intake.as_floats(a) if floats else a, name)
            if mesh is None:
                return convert(devices.padded_rows(leaf, start, stop))
            return devices.load(leaf, start, stop, mesh, convert)

        return list(map(rows, self.rows, self.shapes, self.names))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Slot:
    position: int


def split(
    inputs: dict[str, PyTree], options: dict[str, Any], axes: dict[str, Any], grid: Grid | None
) -> Split:
    """`axes` has the batch axis, or a pytree prefix of them, for each argument that is mapped.

    With a `grid`, a mapped array begins with the grid's axes instead.
    """
    rows, shapes, names, given = [], [], [], {}

    def mark(name: str, path: Any, leaf: Any, axis: int | None) -> Any:
        label = name + jax.tree_util.keystr(path)
        given[label] = leaf, axis
        if axis is None or not hasattr(leaf, "shape") or (grid and not leaf.shape):
            return leaf
        if not isinstance(axis, int) or not -len(leaf.shape) <= axis < len(leaf.shape):
            raise ValueError(
                f"`in_axes` has {axis!r} for `{label}` of shape {leaf.shape}. Use None for what "
                "all problems share."
            )
        leaf = intake.as_array(leaf, label)
        floats = name not in _KEEP_INTEGERS and jnp.issubdtype(leaf.dtype, jnp.integer)
        if name in inputs:
            precision.warn_of_loss(leaf, label, whole_too=name != "args")
        order = [axis % leaf.ndim, *(k for k in range(leaf.ndim) if k != axis % leaf.ndim)]
        leaf = leaf.transpose(order) if axis else leaf
        rows.append(grid.rows(leaf, label) if grid else leaf)
        shapes.append(_row(leaf, len(grid.shape) if grid else 1, floats))
        names.append(label)
        return shapes[-1]

    def marked(name: str, tree: PyTree) -> PyTree:
        if (prefix := axes.get(name)) is None:
            return tree
        try:
            spread = jax.tree.broadcast(prefix, tree, is_leaf=lambda axis: axis is None)
        except ValueError:
            raise ValueError(
                f"`in_axes` has {prefix!r} for `{name}`, which does not fit it."
            ) from None
        _check_sparse(name, tree, spread)
        return _of_one_row(jax.tree.map_with_path(functools.partial(mark, name), tree, spread))

    template = tuple({k: marked(k, tree) for k, tree in each.items()} for each in (inputs, options))
    if not grid:  # whose dims have been checked against those of the observations
        labels.check_batch(given)
    sizes = dict(zip(names, map(len, rows), strict=True))
    if not sizes:
        raise ValueError("`in_axes` maps no array, so there is no batch. Use `minimize`.")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"`{label}` has {size}" for label, size in list(sizes.items())[:12])
        raise ValueError(
            f"The batch axes differ in length: {listed}. Use None in `in_axes` for what all "
            "problems share."
        )
    return Split(rows, template, shapes, names, exact=not grid or grid.places is None)


def _check_sparse(name: str, tree: PyTree, axes: PyTree) -> None:
    matrices = (filter(is_sparse, jax.tree.leaves(each, is_sparse)) for each in (tree, axes))
    for matrix, its_axes in zip(*matrices, strict=True):
        if (used := set(jax.tree.leaves(its_axes))) and not (matrix.n_batch and used == {0}):
            raise ValueError(
                f"A sparse matrix in `{name}` is mapped, so it needs `n_batch=1` and axis 0. Use "
                "None in `in_axes` if all problems share it."
            )


def _of_one_row(template: T) -> T:
    return with_sparse_shapes(lambda matrix: matrix.shape[is_mapped(matrix) :], template)


def _row(leaf: Any, batch_dims: int, floats: bool) -> jax.ShapeDtypeStruct:
    dtype = precision.jax_dtype(np.dtype(float) if floats else leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape[batch_dims:], dtype)


def merge(tree: PyTree, row: Any) -> PyTree:
    """The tree with one problem's own data in its slots."""
    is_slot = lambda node: isinstance(node, Slot)
    return jax.tree.map(lambda v: row[v.position] if is_slot(v) else v, tree, is_leaf=is_slot)


def is_mapped(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(tree))
