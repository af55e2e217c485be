"""The data of a fit: whatever the user has, as arrays, with its gaps found."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, is_traced


class Data(NamedTuple):
    x: PyTree
    y: Array
    sigma: Array | None  # broadcastable to y, or the covariance matrix of a vector y

    @property
    def correlated(self) -> bool:
        return self.sigma is not None and self.y.ndim == 1 and self.sigma.shape == self.y.shape * 2


def is_number_list(value: Any) -> bool:
    """Whether a list or tuple is an array written out, and not a collection of arrays."""
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(
            item is None or isinstance(item, numbers.Number) or is_number_list(item)
            for item in value
        )
    )


def collect(xdata: PyTree, ydata: Any, sigma: Any, omit: bool) -> Data:
    """Convert and check the data. Values that are traced can be checked only by the solve."""
    x = jax.tree.map(lambda leaf: _array(leaf, "xdata"), xdata, is_leaf=is_number_list)
    data = Data(x, _array(ydata, "ydata"), None if sigma is None else _array(sigma, "sigma"))
    if data.y.size == 0:
        raise ValueError("`ydata` is empty.")
    if data.sigma is not None:
        _check_sigma(data, omit)
    for name, tree in zip(("xdata", "ydata", "sigma"), data, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if is_traced(leaf):
                continue
            bad = np.isinf(leaf) if omit else ~np.isfinite(leaf)
            if bad.any():
                raise ValueError(
                    f"`{name}{jax.tree_util.keystr(path)}` has {bad.sum()} missing or infinite "
                    f"values, the first at {np.argwhere(bad)[0].tolist()}. Remove them, or mark "
                    "them NaN and pass `nan_policy='omit'`."
                )
    return data


def _array(value: Any, name: str) -> Any:
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' own kind of missing
            array = value.to_numpy(dtype=float, na_value=np.nan)
        array = array.astype(float) if array.dtype == object else array
        if array.dtype.kind in "biufc":
            return array
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be an array of numbers, but it is {value!r:.60}.")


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


def without_gaps(data: Data) -> tuple[Data, Array]:
    """The data with harmless values in its gaps, and which entries of y are present."""
    shape, missing = data.y.shape, jnp.isnan(data.y)
    if data.sigma is not None:
        missing |= jnp.isnan(data.sigma)

    def other_axes(leaf: Array) -> tuple[int, ...] | None:
        """The axes of a leaf of x that do not run over the observations, if any do."""
        if leaf.shape[: len(shape)] == shape:
            return tuple(range(len(shape), leaf.ndim))
        return tuple(range(leaf.ndim - len(shape))) if leaf.shape[-len(shape) :] == shape else None

    for leaf in jax.tree.leaves(data.x):
        if (axes := other_axes(leaf)) is not None:
            missing |= jnp.isnan(leaf).any(axes)
    donor = jnp.unravel_index(jnp.argmin(missing), shape)

    def filled(leaf: Array) -> Array:
        # The model must stay finite in the gaps, or their zero weight would not hide them.
        if (axes := other_axes(leaf)) is None:
            return leaf
        leading = axes[:1] == (0,)
        sample = leaf[(..., *donor)][(..., *[None] * len(shape))] if leading else leaf[donor]
        return jnp.where(jnp.expand_dims(missing, axes), sample, leaf)

    sigma = None if data.sigma is None else jnp.where(missing, 1, data.sigma)
    return Data(jax.tree.map(filled, data.x), jnp.where(missing, 0, data.y), sigma), ~missing
