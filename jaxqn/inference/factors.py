"""A covariance in factored form, from which the error of any derived quantity follows.

The matrix itself would not do. Where parameters are strongly correlated, its terms cancel and take
twice as many digits with them, and it has no entries for those that are undetermined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import is_positive, where
from jaxqn.linalg.products import gram, matmul, norm


class Factors(NamedTuple):
    """Both have a row for each parameter, which is zero if that is held."""

    factor: Array  # F, for the generalised inverse F Fᵀ
    # The directions that the data leave open, at the least variance that could have gone unnoticed.
    null: Array

    def scaled(self, sizes: Array) -> "Factors":
        """Each row by its entry of `sizes`."""
        return Factors(*(sizes[:, None] * part for part in self))

    def mapped(self, jacobian: Array) -> "Factors":
        """For the quantities whose gradients are the rows of the `jacobian`: the delta method."""
        # A derivative by a parameter that is held does not matter, and may be infinite.
        varies = jnp.any((self.factor != 0) | (self.null != 0), axis=1)
        return Factors(*(matmul(where(varies[None], jacobian, 0), part) for part in self))

    @property
    def errors(self) -> Array:
        return jax.vmap(norm)(self.factor)

    @property
    def undetermined(self) -> Array:
        return jax.vmap(norm)(self.null) > self.errors

    @property
    def correlation(self) -> Array:
        return gram(self.factor / where(is_positive(self.errors), self.errors, 1)[:, None])
