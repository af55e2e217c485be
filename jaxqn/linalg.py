"""The solver's own products, exact to the working precision on every device."""

import jax.numpy as jnp
from jax import Array

# Below this many entries a fused multiply-and-sum beats a call to a matrix kernel.
_FUSED_SIZE = 1024


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, without the rounding to fewer bits that GPUs and TPUs apply by default."""
    return jnp.matmul(a, b, precision="highest")


def matvec(matrix: Array, vector: Array) -> Array:
    if matrix.size <= _FUSED_SIZE:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    if matrix.size <= _FUSED_SIZE:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return matmul(vector, matrix)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def max_norm(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def norm(vector: Array) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    size = jnp.maximum(max_norm(vector), jnp.finfo(vector.dtype).tiny)
    return size * jnp.sqrt(dot(vector / size, vector / size))


def diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0)
