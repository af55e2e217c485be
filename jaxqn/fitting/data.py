"""The data of a fit: whatever the user has, as arrays, with its gaps found."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.problem import intake, precision


class Data(NamedTuple):
    x: PyTree
    y: Array
    sigma: Array | None  # broadcastable to y, or the covariance matrix of a vector y

    @property
    def correlated(self) -> bool:
        return self.sigma is not None and self.y.ndim == 1 and self.sigma.shape == self.y.shape * 2


def collect(xdata: PyTree, ydata: Any, sigma: Any, omit: bool) -> Data:
    """Convert and check the data. Values that are traced can be checked only by the solve.

    x keeps all its digits and its tables, since the model decides how it is read.
    """
    x = _arrays(xdata, by_column=True)
    sigma = None if sigma is None else intake.as_array(sigma, "sigma", gaps=True)
    data = Data(x, intake.as_array(ydata, "ydata", gaps=True), sigma)
    if data.y.size == 0:
        raise ValueError("`ydata` is empty.")
    if data.sigma is not None:
        _check_sigma(data, omit)
    for name, tree in zip(("xdata", "ydata", "sigma"), data, strict=True):
        intake.map_named(lambda leaf, name: _check_values(leaf, name, omit), tree, name)
    return Data(x, floats(data.y), floats(data.sigma))


def _arrays(xdata: PyTree, by_column: bool) -> PyTree:
    def convert(leaf: Any, name: str) -> Any:
        if by_column and intake.is_table(leaf):
            return intake.columns(leaf, gaps=True)
        return intake.as_array(leaf, name, gaps=True)

    return intake.map_named(convert, xdata, "xdata", intake.is_number_list)


def floats(tree: PyTree) -> PyTree:
    """As JAX will hold it, with floats for whole numbers."""
    return jax.tree.map(lambda leaf: precision.converted(intake.as_floats(leaf), "data"), tree)


def _check_values(leaf: Any, name: str, omit: bool) -> None:
    if is_traced(leaf):
        return
    leaf = np.asarray(leaf)
    bad = np.isinf(leaf) if omit else ~np.isfinite(leaf)
    if bad.any():
        raise ValueError(
            f"`{name}` has {bad.sum()} missing or infinite values, the first at "
            f"{np.argwhere(bad)[0].tolist()}. Remove them, or mark them NaN and pass "
            "`nan_policy='omit'`."
        )
    precision.warn_of_loss(leaf, name, whole_too=True)


class Abscissa(NamedTuple):
    """One way to show x to the model."""

    x: PyTree
    traced: bool  # if not, the model sees NumPy values
    whole: bool  # it keeps its whole numbers


def abscissae(xdata: PyTree, by_column: PyTree) -> Iterator[Abscissa]:
    """The ways to read x, to be tried in turn.

    Whole numbers are floats, as in SciPy, unless the model needs them as indices. A table is a
    matrix, unless the model asks for its columns by name.
    """
    forms = [by_column]
    if any(map(intake.is_table, jax.tree.leaves(xdata))):
        with contextlib.suppress(TypeError):  # some columns are not numbers
            forms.insert(0, _arrays(xdata, by_column=False))
    has_whole = any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in jax.tree.leaves(by_column))
    for x in forms:
        yield Abscissa(floats(x), traced=True, whole=False)
    for x in forms * has_whole:
        yield Abscissa(jax.tree.map(_as_index, x), traced=True, whole=True)
    for x in forms:
        yield Abscissa(jax.tree.map(intake.as_floats, x), traced=False, whole=False)
    for x in forms * has_whole:
        yield Abscissa(x, traced=False, whole=True)


def without_unread_columns(model: Callable, p0: PyTree, xdata: PyTree) -> PyTree:
    """Tables cut down to what the model reads by name, so that the rest may have gaps."""
    if not any(map(intake.is_table, jax.tree.leaves(xdata))):
        return xdata
    read = set()

    class Watched(intake.Columns):
        def __getitem__(self, label: Any) -> Any:
            read.add(label)
            return super().__getitem__(label)

    def probe(p: PyTree, x: PyTree) -> Any:
        is_table = lambda node: isinstance(node, intake.Columns)
        watched = lambda node: Watched(node._arrays) if is_table(node) else node
        return model(p, jax.tree.map(watched, x, is_leaf=is_table))

    try:
        jax.eval_shape(probe, p0, jax.tree.map(_as_index, _arrays(xdata, by_column=True)))
    except Exception:  # it reads them in some other way
        return xdata
    cut = lambda leaf: intake.columns(leaf, gaps=True, only=read) if intake.is_table(leaf) else leaf
    return jax.tree.map(cut, xdata)


def _as_index(leaf: Any) -> Any:
    """Whole numbers in JAX's widest signed type, or as floats if they do not fit."""
    widest = jnp.result_type(int)
    whole = jnp.issubdtype(leaf.dtype, jnp.integer)
    return (
        leaf.astype(widest)
        if whole and (is_traced(leaf) or precision.fits(leaf, widest))
        else floats(leaf)
    )


def _check_sigma(data: Data, omit: bool) -> None:
    assert data.sigma is not None
    if data.correlated and omit:
        raise ValueError("A covariance matrix as `sigma` cannot go with `nan_policy='omit'`.")
    sizes = zip(data.sigma.shape[::-1], data.y.shape[::-1], strict=False)
    fits = data.sigma.ndim <= data.y.ndim and all(size in (1, full) for size, full in sizes)
    if not (fits or data.correlated):
        raise ValueError(
            f"`sigma` has shape {data.sigma.shape}, which does not fit `ydata`'s {data.y.shape}."
        )
    if not is_traced(data.sigma):
        sigma = np.asarray(data.sigma)
        if ((np.linalg.eigvalsh(sigma) if data.correlated else sigma) <= 0).any():
            raise ValueError("`sigma` must be positive or, as a matrix, positive definite.")


@jax.jit
def without_gaps(data: Data) -> tuple[Data, Array]:
    """y and sigma with harmless values in their gaps, and which entries of y are present."""
    missing = jnp.isnan(data.y)
    if data.sigma is not None:
        missing |= jnp.isnan(data.sigma)
    for leaf in jax.tree.leaves(data.x):
        if (axes := _other_axes(leaf, missing.shape)) is not None:
            missing |= jnp.isnan(leaf).any(axes)
    sigma = None if data.sigma is None else jnp.where(missing, 1, data.sigma)
    return Data(None, jnp.where(missing, 0, data.y), sigma), ~missing


@jax.jit
def filled(x: PyTree, present: Array) -> PyTree:
    """x with a sound point in each gap. If the model were NaN there, no weight could hide it."""
    shape = present.shape
    donor = jnp.unravel_index(jnp.argmax(present), shape)

    def fill(leaf: Array) -> Array:
        if (axes := _other_axes(leaf, shape)) is None:
            return leaf
        leading = axes[:1] == (0,)
        sample = leaf[(..., *donor)][(..., *[None] * len(shape))] if leading else leaf[donor]
        return jnp.where(jnp.expand_dims(present, axes), leaf, sample)

    return jax.tree.map(fill, x)


def _other_axes(leaf: Array, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes of a leaf of x that do not run over the observations, if any do."""
    if leaf.shape[: len(shape)] == shape:
        return tuple(range(len(shape), leaf.ndim))
    return tuple(range(leaf.ndim - len(shape))) if leaf.shape[-len(shape) :] == shape else None
