"""A derivative that is NaN where it does not hold, and harms no other problem of a batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import varying
from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree
from jaxqn.execution.tangents import is_varied


def only_if(
    valid: Array, derivative: Callable[[list[Array]], PyTree], changes: list[Array], like: Array
) -> PyTree:
    """`derivative(changes)`, or else NaN, without leaking NaN into shared data's cotangent.

    The outcome differs between the same devices as `like`.
    """
    any_change = sum(jnp.sum(nan_unless_zero(~valid, leaf.real)) for leaf in changes)

    def finish(leaf: Array) -> Array:
        if not is_varied(leaf):
            return leaf
        spread = jnp.broadcast_to(varying.summed_like(any_change, like), leaf.shape)
        return where(valid, leaf, 0) + nan_unless_zero(~valid, spread.astype(leaf.real.dtype))

    return jax.tree.map(finish, derivative([where(valid, leaf, 0) for leaf in changes]))


def nan_unless_zero(invalid: Array, tangent: Array) -> Array:
    """NaN if `invalid`, else 0; but zero stays zero, in forward and in reverse mode.

    A product with NaN would also turn the zero cotangent of a masked-out problem into NaN.
    """
    spoil = lambda _, b: where(b == 0, b, jnp.nan)
    spoilt = lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)
    return where(invalid, spoilt, 0)
