"""Damped BFGS on the Hessian of a Lagrangian, as a matrix or with limited memory.

A KKT system needs the estimate B itself, with a diagonal added that changes at every iteration. So
both storages give a `Root` of that sum. They work in scaled variables, where B begins as I.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import clip, either, is_positive, select, where
from jaxqn.arrays.trees import node, static
from jaxqn.curvature import safeguards
from jaxqn.curvature.base import Pair
from jaxqn.linalg.factorisations import conjugate_rows
from jaxqn.linalg.products import (
    diagonal_matrix,
    dot,
    gram,
    matmul,
    matvec,
    norm,
    outer,
    row_products,
    vecmat,
)

_FIRST_SCALING = 1e-2, 1e4  # the range of the factor by which the first pair rescales B
_LEAST_SCALING = 0.5  # of a later pair, which may only shrink it
_MARGIN = 4  # rounding units of the diagonal, which keep B positive definite


class Root(NamedTuple):
    """A matrix D for which Dᵀ D inverts B plus a diagonal, on the free variables."""

    of_rows: Callable[[Array], Array]  # D times each row
    transposed: Callable[[Array], Array]  # Dᵀ times a vector


@node
class Storage:
    def init(self, x: Array) -> Any:
        raise NotImplementedError

    def times(self, state: Any, vector: Array) -> Array:
        raise NotImplementedError

    def diagonal(self, state: Any) -> Array:
        """That of B, or a number that is typical of it."""
        raise NotImplementedError

    def update(self, state: Any, s: Array, y: Array) -> Any:
        """With a pair of any sign of curvature. One that is not finite changes nothing."""
        raise NotImplementedError

    def root(self, state: Any, added: Array, free: Array) -> Root:
        raise NotImplementedError


class Matrix(NamedTuple):
    matrix: Array
    scaled: Array  # a pair has set its size


@node
class Full(Storage):
    """It is scaled down where it has overestimated the curvature, after Al-Baali (1998)."""

    def init(self, x: Array) -> Matrix:
        return Matrix(jnp.eye(x.size, dtype=x.dtype), jnp.bool(False))

    def times(self, state: Matrix, vector: Array) -> Array:
        return matvec(state.matrix, vector)

    def diagonal(self, state: Matrix) -> Array:
        return state.matrix.diagonal()

    def update(self, state: Matrix, s: Array, y: Array) -> Matrix:
        Bs = self.times(state, s)
        later = clip(jnp.abs(dot(s, y)) / dot(s, Bs), _LEAST_SCALING, 1)
        factor = where(state.scaled, later, clip(norm(y) / norm(Bs), *_FIRST_SCALING))
        pair = _damped(s, y, factor * Bs)
        removed, added = pair.Bs / jnp.sqrt(pair.sBs), pair.y / jnp.sqrt(pair.sy)
        matrix = factor * state.matrix - outer(removed, removed) + outer(added, added)
        margin = _MARGIN * jnp.finfo(s.dtype).eps * (removed * removed + added * added)
        return select(pair.taken, Matrix(matrix + diagonal_matrix(margin), jnp.bool(True)), state)

    def root(self, state: Matrix, added: Array, free: Array) -> Root:
        matrix = where(either(~free), 0, state.matrix) + diagonal_matrix(where(free, added, 1))
        root = where(either(~free), 0, conjugate_rows(matrix))
        return Root(lambda rows: row_products(rows, root), lambda vector: vecmat(vector, root))


class Pairs(NamedTuple):
    """B is `size` I + Vᵀ M V, the compact form of Byrd, Nocedal and Schnabel (1994)."""

    vectors: Array  # V: the steps, oldest first, and then the changes in the gradient. s.y is 1
    middle: Array  # M
    size: Array


@node
class Limited(Storage):
    memory: int = static()

    def init(self, x: Array) -> Pairs:
        rows = 2 * self.memory
        zeros = lambda columns: jnp.zeros((rows, columns), x.dtype)
        return Pairs(zeros(x.size), zeros(rows), jnp.ones((), x.dtype))

    def times(self, state: Pairs, vector: Array) -> Array:
        weights = matvec(state.middle, matvec(state.vectors, vector))
        return state.size * vector + vecmat(weights, state.vectors)

    def diagonal(self, state: Pairs) -> Array:
        return state.size

    def update(self, state: Pairs, s: Array, y: Array) -> Pairs:
        pair, k = _damped(s, y, self.times(state, s)), self.memory
        s, y = (vector[None] / jnp.sqrt(pair.sy) for vector in (pair.s, pair.y))
        vectors = jnp.concatenate([state.vectors[1:k], s, state.vectors[k + 1 :], y])
        products, size = gram(vectors), 1 / jnp.sum(s * s)
        identity = jnp.eye(2 * k, dtype=size.dtype)

        def with_pair(middle: Array, of_pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            """BFGS's update, on the coefficients of the vectors."""
            step, change, along_step = of_pair
            Bs = size * step + matvec(middle, along_step)
            sBs = dot(Bs, along_step)
            updated = middle - outer(Bs, Bs / sBs) + outer(change, change)
            return where(is_positive(sBs), updated, middle), None

        pairs = identity[:k], identity[k:], products[:k]
        middle, _ = control.scan(with_pair, jnp.zeros_like(identity), pairs)
        return select(pair.taken, Pairs(vectors, middle, size), state)

    def root(self, state: Pairs, added: Array, free: Array) -> Root:
        scale = where(free, 1 / jnp.sqrt(state.size + added), 0)
        # Once scaled, the matrix differs from I only within the span of the vectors.
        basis, triangle = jnp.linalg.qr((state.vectors * scale[None]).T)
        identity = jnp.eye(len(triangle), dtype=scale.dtype)
        within = identity + matmul(matmul(triangle, state.middle), triangle.T)
        change = conjugate_rows(within) - identity

        def of_rows(rows: Array) -> Array:
            rows = rows * scale[None]
            return rows + matmul(matmul(matmul(rows, basis), change.T), basis.T)

        def transposed(vector: Array) -> Array:
            return scale * (vector + matvec(basis, vecmat(vecmat(vector, basis), change)))

        return Root(of_rows, transposed)


def _damped(s: Array, y: Array, Bs: Array) -> Pair:
    pair = safeguards.damped(Pair(s, y, dot(s, y), Bs, dot(s, Bs), s[0], jnp.bool(True), None))
    return pair._replace(taken=is_positive(pair.sBs) & jnp.isfinite(pair.sy + dot(pair.y, pair.y)))
