"""Errors that hold when the model of the noise does not, after White (1980).

The covariance is A⁻¹ S Sᵀ A⁻¹. A is the information, and each column of S is the gradient of one
observation's term, or the sum of those of one cluster.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import is_positive, where
from jaxqn.arrays.trees import is_traced
from jaxqn.data import intake
from jaxqn.linalg.factorisations import solve_definite, triangular_factor
from jaxqn.linalg.products import gram, matmul


class Scores(NamedTuple):
    matrix: Array  # square, with the same `gram` as S
    clusters: Array  # how many there are, or 0 without `groups`
    lost: Array | None  # its `gram` is the information that a robust loss takes from JᵀJ

    @classmethod
    def of(cls, columns: Array, groups: Array | None, present: Array | None) -> "Scores":
        """From a column for each observation, which is zero if that is not `present`."""
        clusters, size = jnp.int32(0), columns.shape[1]
        if groups is not None:
            places = jnp.unique(groups, size=size, return_inverse=True)[1].ravel()
            total = lambda terms: jax.ops.segment_sum(terms, places, size)
            members = jnp.ones(size, jnp.int32) if present is None else present.astype(jnp.int32)
            columns, clusters = total(columns.T).T, jnp.sum(total(members) > 0, dtype=jnp.int32)
        return cls(triangular_factor(columns).T, clusters, None)

    def with_curvature(self, rows: Array, curvature: Array) -> "Scores":
        """For a loss that has this `curvature` at each observation, and so nowhere above 1."""
        falls = is_positive(1 - curvature)
        roots = where(falls, jnp.sqrt(where(falls, 1 - curvature, 1)), 0)
        return self._replace(lost=triangular_factor(rows * roots[None]).T)

    def factor(self, inverse: Array, count: Array, dof: Array, of_curve: bool) -> Array:
        """That of the covariance, from the factor of the `inverse` information.

        The corrections for a small sample are statsmodels': HC1 for a curve, and none for a
        likelihood, unless there are clusters.
        """
        whitened = matmul(inverse.T, self.matrix.astype(inverse.dtype))
        if self.lost is not None:
            lost = gram(matmul(inverse.T, self.lost.astype(inverse.dtype)))
            whitened, pivots = solve_definite(jnp.eye(len(lost), dtype=lost.dtype) - lost, whitened)
            whitened = where(jnp.all(pivots > 0), whitened, jnp.nan)
        count, dof, clusters = (a.astype(inverse.dtype) for a in (count, dof, self.clusters))
        ratio = lambda above, below: above / where(below > 0, below, jnp.nan)
        by_clusters = ratio(clusters, where(clusters > 0, clusters - 1, 1)) * ratio(count - 1, dof)
        correction = where(clusters > 0, by_clusters, ratio(count, dof) if of_curve else 1)
        return jnp.sqrt(correction) * matmul(inverse, whitened)


def check_wanted(errors: Any, groups: Any) -> None:
    if groups is not None and errors != "robust":
        raise ValueError("`groups` names the clusters of robust errors. Add `errors='robust'`.")


def numbered(groups: Any) -> Any:
    """Labels of any kind as small whole numbers, in an array or a dict of them as they came."""
    if groups is None or is_traced(groups):
        return groups
    if isinstance(groups, Mapping):  # a cluster may have members in several data sets
        parts = [np.asarray(part) for part in groups.values()]
        codes = numbered(np.concatenate([part.ravel() for part in parts]))
        pieces = np.split(codes, np.cumsum([part.size for part in parts[:-1]], dtype=int))
        return {k: a.reshape(b.shape) for k, a, b in zip(groups, pieces, parts, strict=True)}
    labels = np.asarray(groups)
    known = intake.numbers_in(labels)
    try:
        names, codes = np.unique(labels if known is None else known, return_inverse=True)
    except TypeError:  # None or NaN stands among text
        names = np.array([np.nan])
    if np.any(names != names):
        raise ValueError("`groups` has missing labels. Give every observation its cluster.")
    if len(names) < 2:
        raise ValueError("`groups` must have two clusters at least, and should have dozens.")
    return codes.reshape(labels.shape).astype(np.int32)


def check_shape(groups: Any, shape: tuple[int, ...], name: str = "groups") -> None:
    if groups.shape != shape:
        raise ValueError(
            f"`{name}` must have a label for each observation, in shape {shape}, but it has shape "
            f"{groups.shape}."
        )
