"""Cholesky's and the QR factorisation, in the forms that suit small matrices in a batch."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqn.arrays.ops import is_positive, where
from jaxqn.compat.xla import FUSES_SMALL_LOOPS, fusion_barrier
from jaxqn.linalg.products import LONGEST_SUM, in_segments, outer

_UNROLLED_SIZE = 8  # up to this many rows, the elimination is written out
_TINY_SIZE = 5  # the same for QR on the CPU, where a larger one would lengthen the compiling
_LEAST_ASPECT = 16  # of a segment, which shrinks by that factor when it is factorised


def triangular_factor(rows: Array) -> Array:
    """The upper triangle R with R^T R = `gram(rows)`, which it never forms."""
    size = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    size = where(is_positive(size), size, 1)
    return _either(_householder, _gram_schmidt, rows / size[:, None]) * size[None, :]


def solve_upper(triangle: Array, columns: Array) -> Array:
    """`triangle`^-1 `columns`."""
    return _either(solve_triangular, _back_substitution, triangle, columns)


def solve_factored(triangle: Array, vector: Array) -> Array:
    """(R^T R)^-1 `vector`, for the upper triangle R."""

    def substituted(triangle: Array, vector: Array) -> Array:
        halfway = _back_substitution(triangle.T[::-1, ::-1], vector[::-1, None])[::-1]
        return _back_substitution(triangle, halfway)[:, 0]

    return _either(lambda R, v: cho_solve((R, False), v), substituted, triangle, vector)


def _either(library: Callable, written_out: Callable, matrix: Array, *more: Array) -> Array:
    """A library is made for large matrices, and may take a batch one by one."""
    if len(matrix) > _UNROLLED_SIZE:
        return library(matrix, *more)
    if FUSES_SMALL_LOOPS and len(matrix) <= _TINY_SIZE:
        return written_out(matrix, *more)
    return lax.platform_dependent(matrix, *more, cpu=library, default=written_out)


def _householder(rows: Array) -> Array:
    length = max(LONGEST_SUM, _LEAST_ASPECT * len(rows))
    # A long Jacobian is factorised in segments, and then their triangles are, so that no sum is
    # long (Demmel, Grigori, Hoemmen and Langou, 2008).
    while rows.shape[1] > length:
        triangles = jnp.linalg.qr(in_segments(rows, length).swapaxes(1, 2), mode="r")
        rows = triangles.reshape(-1, len(rows)).T
    columns = jnp.pad(rows.T, ((0, max(0, len(rows) - rows.shape[1])), (0, 0)))
    return jnp.linalg.qr(columns, mode="r")


def _gram_schmidt(rows: Array) -> Array:
    """The modified method, whose R is as accurate as Householder's (Björck and Paige, 1992)."""
    triangle = []
    for k in range(len(rows)):
        products = jnp.sum(rows * rows[:1], axis=1)
        dependent = products[0] < jnp.finfo(rows.dtype).tiny
        square, products = where(dependent, 1, products[0]), where(dependent, 0, products)
        triangle.append(jnp.pad(products / jnp.sqrt(square), (k, 0)))
        rows = rows[1:] - outer(products[1:] / square, rows[0])
    return jnp.stack(triangle)


def _back_substitution(triangle: Array, columns: Array) -> Array:
    found = []
    for k in reversed(range(len(triangle))):
        found.append(columns[k] / triangle[k, k])
        columns = columns[:k] - outer(triangle[:k, k], found[-1])
    return jnp.stack(found[::-1])


def solve_definite(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """`matrix`^-1 `columns`, and the pivots, which are all positive if the matrix is definite."""
    n = len(matrix)
    if n > _UNROLLED_SIZE:
        factor = jnp.linalg.cholesky(matrix)
        return cho_solve((factor, True), columns), jnp.diagonal(factor) ** 2
    # Gauss and Jordan's elimination, written out. In a batch it vectorises across problems,
    # where LAPACK would be called once for each.
    table, pivots = jnp.concatenate([matrix, columns], axis=1), []
    for k in range(n):
        pivots.append(table[k, 0])
        row = table[k, 1:] / table[k, 0]
        table = fusion_barrier(
            where((jnp.arange(n) == k)[:, None], row, table[:, 1:] - outer(table[:, 0], row))
        )
    return table, jnp.stack(pivots)


def conjugate_rows(matrix: Array) -> Array:
    """The lower triangle D with D `matrix` Dᵀ = I, which inverts Cholesky's factor, or NaN."""
    n, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if n > _UNROLLED_SIZE:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    table, places = jnp.concatenate([matrix, identity], axis=1), jnp.arange(n)[:, None]
    for k in range(n):
        root = lax.rsqrt(table[k, 0])
        row = table[k, 1:] * root
        below = where(places > k, table[:, 1:] - outer(table[:, 0] * root, row), table[:, 1:])
        table = fusion_barrier(where(places == k, row, below))
    return table
