"""The secant formulas, apart from how their matrix is stored.

Each takes `s`, `y` and `u = H y` and gives the correction after which H maps `y` to `s`. With
`s` and `y` exchanged it corrects B instead, and BFGS and DFP trade places.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.linalg import dot, matvec, outer


class Correction(NamedTuple):
    """H becomes `scale` H + sum of `weight` v v^T. Squares stay exactly symmetric in rounding."""

    terms: tuple[tuple[Array, Array], ...]
    scale: Array | float = 1.0

    def added_to(self, matrix: Array) -> Array:
        matrix = self.scale * matrix
        for weight, v in self.terms:
            matrix += weight * outer(v, v)
        return matrix

    def applied_to(self, vector: Array, image: Array) -> Array:
        """The new H times `vector`, given the old H's `image` of it."""
        image = self.scale * image
        for weight, v in self.terms:
            image += weight * dot(v, vector) * v
        return image


def broyden(s: Array, y: Array, u: Array, weight: Any, scale: Any = 1.0) -> Correction:
    """Broyden's family on `scale` H: `weight` 1 is BFGS and 0 is DFP."""
    sy, yu = dot(s, y), dot(y, u)
    # Every vector has the units of s, so that float32 holds its square at any scale of f.
    ratio = yu / sy
    w = u / ratio
    old = scale * ratio / sy
    return Correction(((-old, w), (weight * old, s - w), (1 / sy, s)), scale)


def bfgs(s: Array, y: Array, u: Array) -> Correction:
    return broyden(s, y, u, 1.0)


def dfp(s: Array, y: Array, u: Array) -> Correction:
    return broyden(s, y, u, 0.0)


def as_operator(h0: Any) -> Callable[[Array], Array]:
    """A scalar, diagonal, matrix or function as the function `v -> H0 v`."""
    if callable(h0):
        return h0
    return lambda v: matvec(jnp.asarray(h0), v) if jnp.ndim(h0) == 2 else h0 * v


def two_loop(
    v: Array,
    pair: Callable[[Any], tuple[Array, Array, Array]],
    count: int,
    initial: Callable[[Array], Array],
) -> Array:
    """Nocedal's recursion for H v. `pair(k)` is the k-th oldest `(s, y, 1 / s.y)`."""

    def remove(q: Array, k: Array) -> tuple[Array, Array]:
        s, y, rho = pair(k)
        alpha = rho * dot(s, q)
        return q - alpha * y, alpha

    def restore(r: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        s, y, rho = pair(item[0])
        return r + (item[1] - rho * dot(y, r)) * s, None

    ages = jnp.arange(count, dtype=jnp.int32)
    q, alphas = lax.scan(remove, v, ages, reverse=True)
    return lax.scan(restore, initial(q), (ages, alphas))[0]
