"""The observations as the solver sees them: one real vector, with its weights and its gaps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxqn.arrays.ops import is_positive, where
from jaxqn.arrays.trees import PyTree
from jaxqn.linalg.products import max_norm


class Data(NamedTuple):
    """The data of a fit, in the user's shapes."""

    x: PyTree
    y: Array
    sigma: Any  # None, broadcastable to y, or the covariance matrix of a vector y
    sigma_x: PyTree = None

    @property
    def correlated(self) -> bool:
        return self.sigma is not None and self.y.ndim == 1 and self.sigma.shape == self.y.shape * 2

    @property
    def deviations(self) -> Any:
        return jnp.sqrt(jnp.diagonal(self.sigma)) if self.correlated else self.sigma


class Observations(NamedTuple):
    y: Array  # zero in the gaps
    present: Array | None
    weight: Array  # one over sigma and the unit
    root: Array | None  # Cholesky's factor of their correlation matrix
    unit: Array  # of the weighted residuals. It is 1 unless their squares would leave the range

    @classmethod
    def of(cls, data: Data, present: Array | None, parts: int) -> "Observations":
        """`parts` is 2 if the fit is complex."""
        widened = lambda a: jnp.asarray(a).astype(jnp.promote_types(a.dtype, jnp.float32))
        data = Data(data.x, *jax.tree.map(widened, (data.y, data.sigma)))
        y, sigma, root = data.y, data.deviations, None
        if present is not None:
            y = where(present, y, 0)
            sigma = None if sigma is None else where(present, sigma, 1)
        if data.correlated:
            correlation = data.sigma / sigma[None] / sigma[:, None]
            if present is not None:
                apart = jnp.eye(y.size, dtype=correlation.dtype)
                correlation = where(present[None] & present[:, None], correlation, apart)
            root = jnp.linalg.cholesky(correlation)
        spread = lambda each: jnp.tile(jnp.broadcast_to(each, y.shape).ravel(), parts)
        values = as_vector(y.astype(jnp.result_type(y, 1j)) if parts == 2 else y)
        weight = jnp.ones((), values.dtype) if sigma is None else 1 / spread(sigma)
        present = None if present is None else spread(present)
        return cls(values, present, weight, root, jnp.ones((), values.dtype))

    @classmethod
    def of_zeros(cls, count: int, dtype: Any, present: Array | None) -> "Observations":
        """For a model that gives the weighted residuals themselves."""
        one = jnp.ones((), dtype)
        return cls(jnp.zeros(count, one.dtype), present, one, None, one)

    @classmethod
    def joined(cls, sets: list["Observations"]) -> "Observations":
        """One data set after another."""
        if len(sets) == 1:
            return sets[0]
        y, root = jnp.concatenate([each.y for each in sets]), None
        present = jax.tree.map(lambda *parts: jnp.hstack(parts), *(each.present for each in sets))
        weight = jnp.concatenate([jnp.broadcast_to(each.weight, each.y.shape) for each in sets])
        if any(each.root is not None for each in sets):
            roots = [np.ones((1, 1), y.dtype) if s.root is None else s.root for s in sets]
            repeated = lambda root, each: jnp.kron(
                np.eye(each.y.size // len(root), dtype=y.dtype), root
            )
            root = block_diag(*map(repeated, roots, sets))
        return cls(y, present, weight, root, jnp.ones((), y.dtype))

    def rescaled(self, terms: Array | None = None) -> "Observations":
        """In a unit in which squares stay in range, by its own y or by the `terms` at the start."""
        size = lax.stop_gradient(max_norm(self.y * self.weight if terms is None else terms))
        usual = 2.0 ** (jnp.finfo(size.dtype).maxexp / 4)
        large, small = (size > usual) & (size < jnp.inf), is_positive(size) & (size < 1 / usual)
        # A poor start has far larger residuals than the solution, which must not underflow.
        unit = where(large, size if terms is None else size / usual, where(small, size, 1))
        return self._replace(weight=self.weight / unit, unit=unit)

    @property
    def size(self) -> Array:
        return jnp.int32(self.y.size) if self.present is None else self.present.sum(dtype=jnp.int32)

    def kept(self, values: Array) -> Array:
        """Zero in the gaps, along the last axis."""
        nothing = np.zeros((), values.dtype)
        return values if self.present is None else where(self.present, values, nothing)

    def weighted(self, values: Array) -> Array:
        """Along the last axis: independent, of equal variance, and zero in the gaps."""
        values = self.kept(values) * jnp.broadcast_to(self.weight, values.shape)
        if self.root is None:
            return values
        columns = values.reshape(-1, len(self.root)).T
        whitened = solve_triangular(self.root.astype(values.dtype), columns, lower=True)
        return whitened.T.reshape(values.shape)


def as_vector(values: Array) -> Array:
    """Ravelled, with the imaginary parts after the real ones."""
    values = values.ravel()
    return jnp.concatenate([values.real, values.imag]) if jnp.iscomplexobj(values) else values


def present(data: Data) -> Array:
    """Which entries of y are there, with their x and their sigma."""
    missing = jnp.isnan(data.y)
    if data.deviations is not None:
        missing |= jnp.broadcast_to(jnp.isnan(data.deviations), missing.shape)
    for leaf in jax.tree.leaves((data.x, data.sigma_x)):
        if (axes := other_axes(leaf, missing.shape)) is not None:
            missing |= jnp.isnan(leaf).any(axes)
    return ~missing


def filled(x: PyTree, present: Array) -> PyTree:
    """x with a sound point where it is NaN."""
    shape = present.shape

    def fill(leaf: Array) -> Array:
        if (axes := other_axes(leaf, shape)) is None or not jnp.issubdtype(leaf, jnp.inexact):
            return leaf
        # An array of this shape may belong to another data set, and have other gaps.
        donor = jnp.unravel_index(jnp.argmax(present & ~jnp.isnan(leaf).any(axes)), shape)
        leading = axes[:1] == (0,)
        sample = leaf[(..., *donor)][(..., *[None] * len(shape))] if leading else leaf[donor]
        return where(jnp.isnan(leaf), sample, leaf)

    return jax.tree.map(lambda leaf: fill(jnp.asarray(leaf)), x)


def other_axes(leaf: Array, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The axes of a leaf of x that do not run over the observations, if any do."""
    if leaf.shape[: len(shape)] == shape:
        return tuple(range(len(shape), leaf.ndim))
    return tuple(range(leaf.ndim - len(shape))) if leaf.shape[-len(shape) :] == shape else None
