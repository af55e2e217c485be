"""Linear equations A v = 0, solved for as many variables as A has independent rows.

It is the variable elimination of Nocedal and Wright (2006, section 15.3). Unlike an orthogonal
basis of the null space, it leaves alone the variables that the equations do not involve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import control
from jaxqn.arrays.ops import is_positive, where
from jaxqn.linalg import rank
from jaxqn.linalg.products import matmul, matvec, outer, vecmat


class Elimination(NamedTuple):
    rows: Array  # T A: each has 1 for its own basic variable and 0 for the others, or is zeros
    transform: Array  # T
    pivots: Array  # marks that variable in each row

    @classmethod
    def of(cls, rows: Array, sizes: Array, eps: float, terms: Array | None = None) -> "Elimination":
        """By Gauss and Jordan's method, pivoting on the largest entry for variables of those sizes.

        An entry counts as zero if it is within the rounding of the terms that it has come from.
        `terms` are those of the given entries, if they are larger than the entries themselves.
        """
        (m, n), fixed = rows.shape, lax.stop_gradient
        least = rank.threshold(rank.rounding_error(min(m, n), eps))
        lengths = jnp.max(jnp.abs(fixed(rows * sizes[None])), axis=1, keepdims=True)
        weights = fixed(sizes)[None] / where(is_positive(lengths), lengths, 1)
        places = jnp.arange(m * n, dtype=jnp.int32).reshape(m, n)

        def without_rounding(table: Array, terms: Array) -> Array:
            return where(jnp.abs(table) <= least * terms, table - fixed(table), table)

        def pivot(_: Array, state: tuple) -> tuple:
            table, terms, pivots = state
            entries = where(pivots.any(1, keepdims=True), 0, jnp.abs(table[:, :n]) * weights)
            chosen = (places == jnp.argmax(entries).astype(jnp.int32)) & is_positive(entries)
            own, column = (chosen.any(axis).astype(table.dtype) for axis in (1, 0))
            factors = matvec(table[:, :n], column)
            entry = where(chosen.any(), jnp.sum(own * factors), 1)
            row, row_terms = vecmat(own, table) / entry, vecmat(own, terms) / jnp.abs(entry)
            is_own = own[:, None] > 0
            terms = where(is_own, row_terms[None], terms + outer(jnp.abs(factors), row_terms))
            table = where(is_own, row[None], table - outer(factors, row))
            return without_rounding(table, terms), fixed(terms), pivots | chosen

        identity = jnp.eye(m, dtype=rows.dtype)
        table = jnp.hstack([rows, identity])
        terms = fixed(jnp.hstack([jnp.abs(rows) if terms is None else terms, identity]))
        start = without_rounding(table, terms), terms, jnp.zeros((m, n), bool)
        table, _, pivots = control.repeat(min(m, n), pivot, start)
        return cls(table[:, :n], table[:, n:], pivots)

    @property
    def basic(self) -> Array:
        """The variables that follow from the others."""
        return self.pivots.any(0)

    @property
    def rank(self) -> Array:
        return jnp.sum(self.pivots, dtype=jnp.int32)

    def null_basis(self, free: Array) -> Array:
        """A column for each variable that is `free` and not basic, and zeros for the others."""
        identity = jnp.eye(free.size, dtype=self.rows.dtype)
        basis = identity - matmul(self.pivots.T.astype(identity.dtype), self.rows)
        return where((free & ~self.basic)[None], basis, 0)

    def solution(self, given: Array) -> Array:
        """The v with A v = `given`, in the basic variables alone."""
        return vecmat(matvec(self.transform, given), self.pivots.astype(given.dtype))
