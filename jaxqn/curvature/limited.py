"""L-BFGS: the last few pairs on top of a cheap initial matrix.

Pairs lie in two ring buffers, written a row at a time so that XLA updates them in place. Each
pair is scaled to s.y = 1, which leaves H unchanged and keeps products within float32's range.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.curvature import formulas, safeguards
from jaxqn.curvature.base import Pair, Restart
from jaxqn.linalg import dot, matvec, vecmat
from jaxqn.trees import lazily, node, once, put_if, select, static, take


class Ring(NamedTuple):
    steps: Array
    changes: Array  # y, or in the compact form H0 y
    pairs: Array  # how many were stored since the last restart
    diagonal: Array  # H0 is gamma times this, unless the user's h0 is in force
    gamma: Array
    given: Array  # the user's h0 is in force


class Products(NamedTuple):
    """The small matrices of the compact form, indexed by slot, and zero for empty slots."""

    inverse: Array  # of R, which holds s_i.y_j where pair i is no newer than pair j
    gram: Array  # y_i.H0 y_j, without gamma
    projections: tuple[Array, Array]  # both buffers times the last gradient


@node
class Limited:
    """What both forms share."""

    h0: Any
    memory: int = static()
    packed: bool = static(default=False)  # store the pairs in float32

    def ring(self, x: Array) -> Ring:
        row = jnp.zeros_like(x, jnp.float32 if self.packed else x.dtype)
        rows, one = jnp.broadcast_to(row, (self.memory, x.size)), jnp.ones((), x.dtype)
        return Ring(rows, rows, jnp.int32(0), jnp.ones_like(x), one, jnp.bool(self.h0 is not None))

    def slot(self, count: Array) -> Array:
        return lax.rem(count, jnp.int32(self.memory))

    def initial(self, ring: Ring, vector: Array) -> Array:
        """H0 times `vector`, without gamma."""
        if self.h0 is None:
            return ring.diagonal * vector
        given = formulas.as_operator(self.h0)(vector)
        return jnp.where(ring.given, given, ring.diagonal * vector)

    def store(
        self, ring: Ring, pair: Pair, restart: Restart, precondition: bool
    ) -> tuple[Ring, Array, Array]:
        """Return the new ring, whether the pair went in, and its y.H0 y / s.y."""
        yz = dot(pair.y, self.initial(ring, pair.y)) / pair.sy
        learn = once(pair.taken & safeguards.is_positive(pair) & (yz > 0) & jnp.isfinite(yz))
        slot, factor = self.slot(ring.pairs), lax.rsqrt(pair.sy)

        def rows() -> tuple[Array, Array]:
            s, y, stored = factor * pair.s, factor * pair.y, ring.steps.dtype
            return s.astype(stored), (self.initial(ring, y) if precondition else y).astype(stored)

        def diagonal() -> Array:
            return jnp.where(restart.now, restart.diagonal(), ring.diagonal)

        gamma = jnp.where(learn & ~ring.given, 1 / yz, ring.gamma)
        stored = Ring(
            *put_if(learn, (ring.steps, ring.changes), slot, rows),
            pairs=jnp.where(restart.now, 0, ring.pairs + learn.astype(jnp.int32)),
            diagonal=lazily(pair.y.size, restart.now, diagonal, ring.diagonal),
            gamma=jnp.where(restart.now, 1, gamma),
            given=ring.given & ~restart.now,
        )
        return stored, learn, yz


@node
class TwoLoop(Limited):
    """Nocedal's recursion: 4m dependent vector operations."""

    def init(self, x: Array) -> Ring:
        return self.ring(x)

    def advance(
        self, state: Ring, pair: Pair, restart: Restart, gradient: Array
    ) -> tuple[Ring, Array]:
        ring, *_ = self.store(state, pair, restart, precondition=False)
        return ring, self.apply(ring, gradient)

    def apply(self, state: Ring, vector: Array) -> Array:
        def pair(age: Array) -> tuple[Array, Array, Array]:
            slot = self.slot(state.pairs + age)
            filled = (slot < state.pairs).astype(vector.dtype)
            return take(state.steps, slot), take(state.changes, slot), filled

        return formulas.two_loop(
            vector, pair, self.memory, lambda v: state.gamma * self.initial(state, v)
        )


@node
class Compact(Limited):
    """The form of Byrd, Nocedal and Schnabel: two passes over the pairs, and no inner loop.

    The ring holds H0 y in place of y, so any H0 will do. R's inverse is kept up to date a column
    at a time, which needs no triangular solve and no reordering of the ring.
    """

    def init(self, x: Array) -> tuple[Ring, Products]:
        square = jnp.zeros((self.memory, self.memory), x.dtype)
        return self.ring(x), Products(square, square, (square[0], square[0]))

    def advance(
        self, state: tuple[Ring, Products], pair: Pair, restart: Restart, gradient: Array
    ) -> tuple[tuple[Ring, Products], Array]:
        old_ring, old = state
        ring, learn, yz = self.store(old_ring, pair, restart, precondition=True)
        projections = _project(ring, gradient)
        if pair.old_image is None:
            along_y = _project(ring, pair.y)
        else:
            along_y = projections[0] - old.projections[0], projections[1] - old.projections[1]

        slots = jnp.arange(self.memory, dtype=jnp.int32)
        new = slots == self.slot(old_ring.pairs)
        others = ~new & (slots < old_ring.pairs)
        sy, zy = (jnp.where(others, lax.rsqrt(pair.sy) * part, 0) for part in along_y)
        inverse = jnp.where(new[None, :], -matvec(old.inverse, sy)[:, None], old.inverse)
        inverse = jnp.where(new[:, None], new[None, :].astype(inverse.dtype), inverse)
        border = jnp.where(new, yz, zy)
        gram = jnp.where(new[:, None], border[None, :], old.gram)
        gram = jnp.where(new[None, :], border[:, None], gram)

        inverse, gram = select(learn, (inverse, gram), (old.inverse, old.gram))
        inverse, gram = once((jnp.where(restart.now, 0, inverse), jnp.where(restart.now, 0, gram)))
        products = Products(inverse, gram, projections)
        return (ring, products), self._combine(ring, products, gradient)

    def apply(self, state: tuple[Ring, Products], vector: Array) -> Array:
        ring, products = state
        return self._combine(ring, products._replace(projections=_project(ring, vector)), vector)

    def _combine(self, ring: Ring, products: Products, vector: Array) -> Array:
        inverse, gram, (along_steps, along_changes) = products
        q = matvec(inverse, along_steps)
        p = vecmat(q + ring.gamma * (matvec(gram, q) - along_changes), inverse)
        stored = ring.steps.dtype
        correction = vecmat(p.astype(stored), ring.steps)
        correction -= vecmat((ring.gamma * q).astype(stored), ring.changes)
        return ring.gamma * self.initial(ring, vector) + correction


def _project(ring: Ring, vector: Array) -> tuple[Array, Array]:
    v = vector.astype(ring.steps.dtype)
    return matvec(ring.steps, v).astype(vector.dtype), matvec(ring.changes, v).astype(vector.dtype)
