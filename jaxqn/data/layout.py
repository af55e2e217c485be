"""The user's pytree as one real vector, and back."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex leaf is its real, then imaginary parts."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree, name: str = "x0") -> "Layout":
        leaves, structure = jax.tree.flatten_with_path(tree)
        dtypes = tuple(_inexact_dtype(leaf, name, path) for path, leaf in leaves)
        layout = cls(structure, tuple(np.shape(leaf) for _, leaf in leaves), dtypes)
        if layout.size == 0:
            raise ValueError(f"`{name}` is empty. Give at least one number to start from.")
        return layout

    @functools.cached_property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs]

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The solver works in the widest precision of any leaf, and in float32 at least."""
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype("float64" if wide else "float32")

    @functools.cached_property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @functools.cached_property
    def flat(self) -> "Layout":
        """That of the vector itself, unless a leaf is rounded more coarsely than the vector."""
        vector = jax.ShapeDtypeStruct((self.size,), self.dtype)
        return Layout.of(vector) if self.eps == np.finfo(self.dtype).eps else self

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    def flatten(self, tree: PyTree, xp: Any = jnp) -> Array:
        """With NumPy as `xp`, nothing compiles."""
        parts = []
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            entries = xp.ravel(xp.asarray(leaf))
            parts += [entries.real, entries.imag] if dtype.kind == "c" else [entries]
        return xp.concatenate([part.astype(self.dtype) for part in parts])

    def split(self, vector: Any) -> list[Any]:
        """One piece a leaf, along the last axis."""
        ends = np.cumsum(self.sizes).tolist()
        return [vector[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)]

    def unflatten(self, vector: Any) -> PyTree:
        """Undo `flatten` on a JAX or NumPy array. Its leading axes lead in every leaf."""
        leaves = []
        for part, shape, dtype in zip(self.split(vector), self.shapes, self.dtypes, strict=True):
            if dtype.kind == "c":
                half = part.shape[-1] // 2
                part = part[..., :half].astype(dtype) + 1j * part[..., half:].astype(dtype)
            leaves.append(part.astype(dtype).reshape(vector.shape[:-1] + shape))
        return self.structure.unflatten(leaves)

    def per_variable(self, vector: Any) -> PyTree:
        """Like `unflatten`, but keeping the dtype. A complex leaf gets its real part's entries."""
        parts = zip(self.split(vector), self.shapes, strict=True)
        return self.structure.unflatten(
            [part[: math.prod(shape)].reshape(shape) for part, shape in parts]
        )

    def marks(self, mask: Array) -> PyTree:
        """A mask as a pytree. A complex variable is marked if both its parts are."""
        parts = zip(self.split(mask), self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten(
            [
                part.reshape(2, *shape).all(0) if dtype.kind == "c" else part.reshape(shape)
                for part, shape, dtype in parts
            ]
        )

    def round(self, vector: Array) -> Array:
        """The nearest vector that leaves of mixed precision can hold."""
        if self.eps == np.finfo(self.dtype).eps:
            return vector
        formats = map(jnp.finfo, self.dtypes)
        return jnp.concatenate(
            [
                jax.lax.reduce_precision(part, form.nexp, form.nmant)
                for part, form in zip(self.split(vector), formats, strict=True)
            ]
        )

    def conjugate(self, tree: PyTree) -> PyTree:
        """Convert between `jax.grad`'s convention and the direction of steepest ascent."""
        return jax.tree.map(lambda leaf: leaf.conj(), tree) if self.is_complex else tree

    def matches(self, tree: PyTree) -> bool:
        leaves, structure = jax.tree.flatten(tree)
        return structure == self.structure and tuple(map(np.shape, leaves)) == self.shapes

    def numbered(self) -> PyTree:
        """The pytree with its leaves' positions as its leaves."""
        return self.structure.unflatten(range(len(self.shapes)))

    def names(self, root: str = "x") -> list[str]:
        """Each leaf as Python would reach it, such as `x['weights']`."""
        paths, _ = jax.tree.flatten_with_path(self.numbered())
        return [root + jax.tree_util.keystr(path) for path, _ in paths]

    def entry(self, index: int, root: str = "x") -> str:
        """The name of one variable, such as `x['weights'][2, 0]`."""
        for name, shape, size in zip(self.names(root), self.shapes, self.sizes, strict=True):
            if index < size:
                place = np.unravel_index(index % math.prod(shape), shape)
                return name + (str([int(at) for at in place]) if shape else "")
            index -= size
        raise IndexError(index)

    def __str__(self) -> str:
        leaves = zip(self.names(), self.shapes, self.dtypes, strict=True)
        return ", ".join(f"{name}: {dtype}{list(shape)}" for name, shape, dtype in leaves)


def _inexact_dtype(leaf: Any, name: str, path: Any) -> np.dtype:
    """The dtype in which a leaf is optimised: whole numbers become JAX's default float."""
    is_number = isinstance(leaf, int | float | complex)
    dtype = np.result_type(type(leaf)) if is_number else getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or not jnp.issubdtype(dtype, jnp.number):
        raise TypeError(
            f"`{name}{jax.tree_util.keystr(path)}` must be a number or an array of numbers, but "
            f"it is {leaf!r:.60}. Pass whatever is not optimised through `args`."
        )
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)
