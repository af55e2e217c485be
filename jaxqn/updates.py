"""The quasi-Newton formulas as plain functions, ready for `jit` and `vmap`.

`s` is the step, `y` the change in gradient, `B` an estimate of the Hessian and `H` of its
inverse. Each dense update costs one matrix-vector product and keeps its matrix exactly symmetric.
None is safeguarded: a pair with `s @ y <= 0` is the caller's to skip.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn.curvature import formulas
from jaxqn.linalg import dot, matvec

__all__ = ["bfgs_direct", "bfgs_inverse", "two_loop"]


def _update(
    formula: Callable[..., formulas.Correction], matrix: ArrayLike, s: ArrayLike, y: ArrayLike
) -> Array:
    """Correct `matrix` so that it maps `y` to `s`."""
    matrix, s, y = map(jnp.asarray, (matrix, s, y))
    if s.ndim != 1 or y.shape != s.shape or matrix.shape != s.shape * 2:
        raise ValueError(
            "`s` and `y` must have shape (n,) and the matrix (n, n), but the vectors have shapes "
            f"{s.shape} and {y.shape} and the matrix {matrix.shape}."
        )
    return formula(s, y, matvec(matrix, y)).added_to(matrix)


def bfgs_inverse(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The BFGS update of the inverse Hessian.

    >>> s, y = jnp.array([0.0, 0.5]), jnp.array([-1.5, 1.0])
    >>> jaxqn.updates.bfgs_inverse(jnp.eye(2), s, y).round(4).tolist()
    [[1.0, 1.5], [1.5, 2.75]]
    """
    return _update(formulas.bfgs, H, s, y)


def bfgs_direct(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The BFGS update of the Hessian.

    >>> s, y = jnp.array([0.0, 0.5]), jnp.array([-1.5, 1.0])
    >>> jaxqn.updates.bfgs_direct(jnp.eye(2), s, y).round(4).tolist()
    [[5.5, -3.0], [-3.0, 2.0]]
    """
    return _update(formulas.dfp, B, y, s)


def two_loop(
    v: ArrayLike,
    S: ArrayLike,
    Y: ArrayLike,
    h0: ArrayLike | Callable[[Array], Array] | None = None,
) -> Array:
    """`H @ v`, for the BFGS matrix built on `h0` from the rows of `S` and `Y`, oldest first.

    Rows of zeros are empty slots. `h0` is a scalar, a diagonal, a matrix or a function; None
    stands for `s @ y / (y @ y)` of the newest pair.

    >>> S, Y = jnp.array([[0.0, 0.5]]), jnp.array([[-1.5, 1.0]])
    >>> print(jaxqn.updates.two_loop(jnp.array([1.0, 0.0]), S, Y, h0=1.0))
    [1.  1.5]
    """
    v, S, Y = (jnp.asarray(a, jnp.result_type(a, float)) for a in (v, S, Y))
    if v.ndim != 1 or S.shape != Y.shape or S.shape[1:] != v.shape:
        raise ValueError(
            "`v` must have shape (n,), and `S` and `Y` (m, n), but they have shapes "
            f"{v.shape}, {S.shape} and {Y.shape}."
        )
    curvatures = jax.vmap(dot)(S, Y)
    filled = curvatures != 0
    if h0 is None:
        newest = len(S) - 1 - jnp.argmax(filled[::-1])
        h0 = jnp.where(filled.any(), curvatures[newest] / dot(Y[newest], Y[newest]), 1)
    rho = jnp.where(filled, 1 / jnp.where(filled, curvatures, 1), 0)
    return formulas.two_loop(v, lambda k: (S[k], Y[k], rho[k]), len(S), formulas.as_operator(h0))
