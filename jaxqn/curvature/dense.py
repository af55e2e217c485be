"""The inverse Hessian as a full matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.curvature import formulas, safeguards
from jaxqn.curvature.base import Pair, Restart
from jaxqn.linalg import dot, matvec
from jaxqn.trees import node, once


class Matrix(NamedTuple):
    matrix: Array
    youth: Array  # how many more updates may still scale the whole matrix


@node
class Dense:
    h0: Any

    def init(self, x: Array) -> Matrix:
        identity = jnp.eye(x.size, dtype=x.dtype)
        if self.h0 is None:
            return Matrix(identity, jnp.int32(0))
        return Matrix(jax.vmap(formulas.as_operator(self.h0))(identity), jnp.int32(0))

    def advance(
        self, state: Matrix, pair: Pair, restart: Restart, gradient: Array
    ) -> tuple[Matrix, Array]:
        H, diagonal = state.matrix, restart.diagonal()
        image = matvec(H, gradient)
        u = matvec(H, pair.y) if pair.old_image is None else image - pair.old_image
        learn = pair.taken & safeguards.is_positive(pair) & (dot(pair.y, u) > 0)
        learn = once(learn)
        # BFGS soon corrects an H that is too large, but one that is too small only slowly. So an
        # automatic H0 grows, for 2n steps, whenever a step finds less curvature than expected.
        scale = jnp.where(state.youth > 0, jnp.clip(pair.sBs / pair.sy, 1, 1e3), 1)
        correction = formulas.broyden(pair.s, pair.y, u, 1.0, scale)

        H = jnp.where(learn, correction.added_to(H), H)
        image = jnp.where(learn, correction.applied_to(gradient, image), image)
        H = jnp.where(restart.now, jnp.eye(len(H), dtype=H.dtype) * diagonal[None, :], H)
        image = jnp.where(restart.now, diagonal * gradient, image)
        youth = jnp.where(restart.now, 2 * len(H), state.youth - learn.astype(jnp.int32))
        return Matrix(H, youth), image

    def apply(self, state: Matrix, vector: Array) -> Array:
        return matvec(state.matrix, vector)
