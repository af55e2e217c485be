"""The one rule for scaling and for numerical rank. Fits, covariances and derivatives all use it.

A matrix is first equilibrated: a Hessian to a unit diagonal, and a Jacobian to unit columns. That
removes the units of the variables, and is nearly the best diagonal scaling (van der Sluis, 1969).
An eigenvalue or singular value then counts as zero if it is within a margin of the matrix's own
error (Golub and Van Loan, 2013). A variable is undetermined if its component in the null space is
larger than that error could have made it (Wedin, 1972).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import is_positive, where
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg.factorisations import solve_definite, solve_upper
from jaxqn.linalg.products import LONGEST_SUM, gram, max_norm, norm, outer

_ROUNDINGS = 4  # times eps and the root of its size: the error of an equilibrated matrix
_MARGIN = 4  # times that error: the largest value that counts as zero
GAP = 10  # a null space also takes in the values up to this many times its own
# A remaining gradient hides eigenvalues of up to this many times its size, but none above the cap.
HIDDEN_FACTOR, _HIDDEN_CAP = 10, 1e-3
_MOST_LOSS = 1e-3  # the relative error that rounding may leave in an `accurate` inverse


def scale_for(diagonal: Array) -> Array:
    """The scale of each variable that turns this diagonal of a symmetric matrix into ones."""
    return where(is_positive(diagonal), diagonal, 1) ** -0.5


def unit_scale(matrix: Array) -> Array:
    """For a symmetric matrix that may be indefinite. A zero diagonal entry defers to its row."""
    size = jnp.abs(jnp.diagonal(matrix))
    return scale_for(where(is_positive(size), size, jnp.max(jnp.abs(matrix), axis=1)))


def equilibrated(matrix: Array, diagonal: Array, free: Array | None) -> tuple[Array, Array]:
    """The scale, and the scaled matrix, for one whose diagonal is to be the given, positive one.

    Variables that are not `free` are decoupled from the others.
    """
    scale, identity = fusion_barrier(scale_for(diagonal)), jnp.eye(len(matrix), dtype=bool)
    coupled = ~identity if free is None else ~identity & free[None] & free[:, None]
    return scale, where(coupled, matrix * outer(scale, scale), identity.astype(matrix.dtype))


def rounding_error(size: int, eps: Any) -> float:
    """Of an equilibrated matrix in that many variables."""
    return _ROUNDINGS * size**0.5 * float(eps)


def gradient_error(scale: Array, gradient: Array, magnitude: Array) -> Array:
    """What a remaining gradient adds to the error of an equilibrated Hessian.

    Beside a curved valley of minima, the eigenvalue that should be zero is of the gradient's size.
    """
    remaining = HIDDEN_FACTOR * max_norm(scale * gradient) / max_norm(magnitude / scale)
    return where(remaining > 0, jnp.minimum(remaining, _HIDDEN_CAP), 0)


def hessian_error(scale: Array, gradient: Array, magnitude: Array) -> Array:
    """From both causes, for a Hessian that is formed and factorised."""
    rounding = rounding_error(scale.size, jnp.finfo(scale.dtype).eps)
    return rounding + gradient_error(scale, gradient, magnitude)


def threshold(error: Any) -> Any:
    """The largest eigenvalue or singular value that counts as zero."""
    return _MARGIN * error


def is_positive_definite(scaled: Array, error: Array) -> Array:
    """Whether every eigenvalue is above the `threshold`, told without finding them."""
    shifted = scaled - threshold(error) * jnp.eye(len(scaled), dtype=scaled.dtype)
    return jnp.all(solve_definite(shifted, scaled[:, :1])[1] > 0)


class NullSpace(NamedTuple):
    values: Array  # all the eigenvalues
    vectors: Array  # in columns
    zero: Array  # which of those span the null space
    error: Array  # of the matrix, raised to the largest value that counts as zero

    @classmethod
    def of_symmetric(cls, scaled: Array, error: Any) -> "NullSpace":
        # LAPACK may not end on a matrix that is not finite, and no derivative is wanted here.
        identity = jnp.eye(len(scaled), dtype=scaled.dtype)
        scaled = where(jnp.isfinite(scaled).all(), scaled, identity)
        scaled, error = lax.stop_gradient((scaled, jnp.asarray(error, scaled.dtype)))
        values, vectors = jnp.linalg.eigh(scaled)
        singular = jnp.any(jnp.abs(values) <= threshold(error))
        # The null space's own values show the error best, and it is well defined only by a gap.
        for _ in range(2):
            zero = singular & (jnp.abs(values) <= GAP * error)
            error = jnp.maximum(error, max_norm(where(zero, values, 0)))
        return cls(values, vectors, zero, error)

    @classmethod
    def of_factor(cls, scaled: Array, error: Any) -> "NullSpace":
        """From the triangle R of a Jacobian, which resolves twice the digits of RᵀR.

        The eigenvalues of [[0, R], [Rᵀ, 0]] are R's singular values, with both signs. The lower
        halves of its eigenvectors are R's right singular vectors, each twice and over √2.
        """
        zeros = jnp.zeros_like(scaled)
        null = cls.of_symmetric(jnp.block([[zeros, scaled], [scaled.T, zeros]]), error)
        return null._replace(vectors=null.vectors[len(scaled) :])

    @property
    def dimension(self) -> Array:
        return jnp.round(jnp.sum(self.basis**2)).astype(jnp.int32)

    @property
    def basis(self) -> Array:
        """Columns N, some of them zeros, such that N Nᵀ is the projector on the null space."""
        return where(self.zero[None], self.vectors, 0)

    @property
    def inverse_values(self) -> Array:
        """Those of the pseudo-inverse."""
        return where(self.zero, 0, 1 / where(self.zero, 1, self.values))

    @property
    def is_semidefinite(self) -> Array:
        return jnp.all(self.zero | (self.values > 0))

    def unnoticed(self, power: float) -> Array:
        """A square `basis`, scaled so as to compare with a factor of the pseudo-inverse.

        A gradient is in the range unless its product with this is longer than with that factor.
        The factor has the eigenvalues to minus that `power`: 1 for a Jacobian, or ½ for a Hessian.
        """
        basis = self.basis
        if basis.shape[1] > len(basis):  # a projector is its own factor
            basis = gram(basis)
        largest = jnp.maximum(max_norm(self.inverse_values), 1)
        return basis / (threshold(self.error) * largest ** (1 - power))

    @property
    def undetermined(self) -> Array:
        """The variables that change along the null space."""
        leak = self.error * jax.vmap(norm)(self.vectors * self.inverse_values[None])
        return jax.vmap(norm)(self.basis) > leak


def independent_columns(triangle: Array, norms: Array) -> Array:
    """The columns whose distance from the span of those before them does not count as zero."""
    identity = jnp.eye(norms.size, dtype=triangle.dtype)
    inverse = solve_upper(where(is_positive(norms), triangle / norms[None], identity), identity)
    least = threshold(rounding_error(norms.size, jnp.finfo(triangle.dtype).eps))
    return jax.vmap(norm, 1)(inverse) * least < 1


def summing_error(terms: int, eps: float) -> float:
    """Of an entry of JᵀJ. It grows like the root of the number of terms that are added in a row."""
    return eps * max(1, min(terms, LONGEST_SUM) ** 0.5 / _ROUNDINGS)


def inverse_if_accurate(
    matrix: Array, free: Array | None, eps: float, error: Any
) -> tuple[Array, Array, Array]:
    """For JᵀJ: its scale, its scaled inverse, and whether that has kept enough digits.

    If it has, J is far from any loss of rank, and need not be factorised. `error` is the
    `summing_error` of its entries.
    """
    diagonal = matrix.diagonal() if free is None else where(free, matrix.diagonal(), 1)
    scale, scaled = equilibrated(matrix, diagonal, free)
    inverse, pivots = solve_definite(scaled, jnp.eye(len(matrix), dtype=matrix.dtype))
    accurate = jnp.all(pivots > 0) & is_accurate(diagonal, inverse.diagonal(), eps, error)
    return scale, inverse, accurate


def is_accurate(diagonal: Array, inflation: Array, eps: float, error: Any) -> Array:
    """For a definite JᵀJ with that diagonal. `inflation` is the diagonal of its scaled inverse."""
    in_range = (diagonal > jnp.finfo(diagonal.dtype).tiny / eps**2) & (diagonal < jnp.inf)
    return jnp.all(in_range & (inflation < _MOST_LOSS / error))
