"""The point under examination, and what is known of it beforehand."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import node, static
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Space


@node
class Site:
    space: Space
    point: Point
    largest_x: Array  # the greatest magnitude that each variable has had
    eps: float = static()  # of the value or of x, whichever is coarser
    x_eps: float = static()

    @property
    def magnitude(self) -> Array:
        return self.space.magnitude(self.point.x)

    @property
    def sunk(self) -> Array:
        """Which variables are below the rounding of what they once were, and yet not zero."""
        return (self.magnitude > 0) & (self.magnitude < self.x_eps * self.largest_x)

    def any_on_a_bound(self, among: Array) -> Array:
        active = self.space.active(self.point.x)
        return jnp.bool(False) if active is None else jnp.any(among & (active != 0))

    def outwards(self, magnitude: Array) -> Array:
        """A size for each variable that is not zero, and points away from zero or its bound."""
        size = where(magnitude > 0, magnitude, where(self.largest_x > 0, self.largest_x, 1))
        down, active = self.point.x < 0, self.space.active(self.point.x)
        return where(down if active is None else where(active == 0, down, active > 0), -size, size)


def scatter(index: Array, dtype: jnp.dtype, seed: Array | int = 0) -> Array:
    """Numbers of either sign and a size from 1/2 to 1, in no order that a symmetry could share.

    They hash the index: a random generator would need a key, and far longer to compile.
    """
    bits = index.astype(jnp.uint32) + jnp.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    share = (bits >> 8).astype(dtype) / 2**24
    return where(share < 0.5, share - 1, share)


def scatter_like(vector: Array, seed: Array | int = 0) -> Array:
    return scatter(lax.iota(jnp.uint32, vector.size), vector.dtype, seed)
