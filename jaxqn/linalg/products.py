"""The solver's own products, exact to the working precision on every device."""

import contextlib
import functools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import control
from jaxqn.arrays.ops import LONG, where
from jaxqn.compat.cpu_products import matmul as matmul
from jaxqn.compat.xla import FUSES_SMALL_LOOPS, fusion_barrier

# Below this many entries a fused multiply-and-sum beats a call to a matrix kernel.
_FUSED_SIZE = 1024
_FUSED_GRAM_SIZE = 100  # lower, since such a product uses each entry once for every row
_FEW_ROWS = 8  # of a product whose sums are written out
# The same for rows between `_SHORT_ROW` and `LONGEST_SUM`. A matrix kernel takes those without
# segments, and is then the faster way for more rows than this.
_FEW_LONG_ROWS = 6
_SAMPLE_STRIDE = 127  # a prime, so as not to keep to one column of a flattened matrix
_LANES, _SHORT_ROW = 8, 256  # entries of a vector register, and of a row that is summed in those
# A matrix kernel adds its terms one by one, so its error grows with their number. Longer sums are
# cut into segments, whose totals are added as a tree with this many branches at each node.
LONGEST_SUM, _BRANCHES = 1024, 16


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def masked_dot(mask: Array, a: Array, b: Array) -> Array:
    """Over the entries in `mask`. If the factors were masked, XLA would store both."""
    return jnp.sum(where(mask, a * b, 0))


@contextlib.contextmanager
def unrounded_products() -> Iterator[None]:
    """What is traced here multiplies matrices as `matmul` does, unless the user has chosen a way.

    That covers the user's function, and the products in JAX's own derivative rules, as of QR.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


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


def is_within(vector: Array, limit: Array) -> Array:
    """`max_norm(vector) <= limit`. On a long vector a sample can mostly say no by itself."""
    within = lambda entries: max_norm(entries) <= limit
    if vector.size < LONG:
        return within(vector)
    likely = within(vector[::_SAMPLE_STRIDE])
    return control.cond(likely, lambda: within(vector), lambda: likely)


def norm(vector: Array) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    size = jnp.maximum(max_norm(vector), jnp.finfo(vector.dtype).tiny)
    return size * jnp.sqrt(dot(vector / size, vector / size))


def diagonal_matrix(diagonal: Array) -> Array:
    return where(jnp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0)


def gram(rows: Array) -> Array:
    """`rows @ rows.T`."""
    return row_products(rows, rows)


def row_products(left: Array, right: Array) -> Array:
    """`left @ right.T`, for a few rows such as a Jacobian's."""
    short, count = left.shape[1] <= _SHORT_ROW, max(len(left), len(right))
    if count > (_FEW_LONG_ROWS if _SHORT_ROW < left.shape[1] <= LONGEST_SUM else _FEW_ROWS):
        return _by_kernel(left, right)
    by_entry = functools.partial(_entry_by_entry, symmetric=left is right)
    elsewhere = by_entry if short else _by_kernel
    on_cpu = _written_out if FUSES_SMALL_LOOPS else _by_kernel
    return lax.platform_dependent(left, right, cpu=on_cpu, default=elsewhere)


def _by_kernel(left: Array, right: Array) -> Array:
    length = max(LONGEST_SUM, len(left), len(right))  # so the totals take no more room than `left`
    if left.shape[1] > length:
        segments = in_segments(left, length), in_segments(right, length)
        return _pairwise_sum(jax.vmap(_by_kernel)(*segments))
    if len(right) == 1:
        return matvec(left, right[0])[:, None]
    if left.size <= _FUSED_GRAM_SIZE:
        return jnp.sum(left[:, None, :] * right[None, :, :], axis=-1)
    return matmul(left, right.T)


def in_segments(rows: Array, length: int) -> Array:
    """The columns in groups of that `length`, along a new first axis, and padded with zeros."""
    padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % length)))
    return padded.reshape(len(rows), -1, length).swapaxes(0, 1)


def _pairwise_sum(terms: Array) -> Array:
    """Along the first axis. Its error grows only with the logarithm of the count (Higham, 1993)."""
    while len(terms) > 1:
        padded = jnp.pad(terms, ((0, -len(terms) % _BRANCHES), (0, 0), (0, 0)))
        terms = fusion_barrier(padded.reshape(-1, _BRANCHES, *terms.shape[1:]).sum(1))
    return terms[0]


def _written_out(left: Array, right: Array) -> Array:
    """As a sum of blocks of columns. For so few rows a matrix kernel is up to 20 times as slow."""
    (left, right), length = fusion_barrier((left, right)), left.shape[1]
    # A long row has at most 16 blocks, each a whole number of 512-bit vectors, so that its program
    # does not grow with its length.
    width = _LANES if length <= _SHORT_ROW else 2 * _LANES * -(-length // _SHORT_ROW)
    whole = length - length % width
    terms = lambda at: left[:, None, at] * right[None, :, at]
    total = lambda parts: functools.reduce(operator.add, parts)
    blocks = [terms(slice(k, k + width)) for k in range(0, whole, width)]
    if length > _SHORT_ROW:
        return fusion_barrier(total(blocks)).sum(-1) + terms(slice(whole, None)).sum(-1)
    lanes = jnp.unstack(fusion_barrier(total(blocks)), axis=-1) if blocks else ()
    return total([*lanes, *map(terms, range(whole, length))])


@functools.partial(jax.jit, static_argnames="symmetric", inline=True)
def _entry_by_entry(left: Array, right: Array, symmetric: bool) -> Array:
    """For an accelerator, which does such sums side by side, and reads each row only once."""
    lefts, rights = jnp.unstack(left), jnp.unstack(right)
    entry = functools.cache(lambda i, j: dot(lefts[i], rights[j]))
    at = lambda i, j: entry(j, i) if symmetric and j < i else entry(i, j)
    entries = [at(i, j) for i in range(len(left)) for j in range(len(right))]
    return jnp.stack(entries).reshape(len(left), len(right))
