"""Solving with the true Hessian at a solution, and knowing when that cannot be done."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqn.curvature.model import unit_scale
from jaxqn.linalg import dot, matvec, max_norm, norm, outer, solve_definite
from jaxqn.trees import where

Operator = Callable[[Array], Array]

# Up to this many variables the Hessian is formed and factorised. Above, only its products are used.
DENSE_SIZE = 256


def inverse(
    hessian: Operator, tangential: Operator, gradient: Array, magnitude: Array
) -> tuple[Operator, Array]:
    """The differentiable inverse of `hessian` on the tangent space, and whether it has one."""
    gradient, magnitude = lax.stop_gradient((gradient, magnitude))
    # A fixed vector without structure, which is all but sure to have a part in any null space.
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(gradient.size), gradient.dtype)
    typical = lax.stop_gradient(norm(hessian(probe)) / norm(probe))
    typical = where(typical > 0, typical, 1)

    def completed(vector: Array) -> Array:
        return hessian(vector) + typical * (vector - tangential(vector))

    if gradient.size <= DENSE_SIZE:
        matrix = lax.stop_gradient(jax.vmap(completed)(jnp.eye(gradient.size, dtype=probe.dtype)))
        scale = unit_scale(matrix)
        identity = jnp.eye(gradient.size, dtype=probe.dtype)
        scaled, pivots = solve_definite(matrix * outer(scale, scale), identity)
        # The diagonal of the inverse reveals a small eigenvalue, which the pivots can hide.
        regular = jnp.all(pivots > 0) & (
            jnp.max(scaled.diagonal()) * flatness(scale, gradient, magnitude) < 1
        )
        solve = lambda _, b: scale * matvec(scaled, scale * b)
    else:
        solve = _conjugate_gradients
        regular = jnp.isfinite(solve(lambda v: lax.stop_gradient(completed(v)), probe)).all()
    return lambda b: lax.custom_linear_solve(completed, b, solve, symmetric=True), regular


def flatness(scale: Array, gradient: Array, magnitude: Array) -> Array:
    """Below this, an eigenvalue of a Hessian scaled to a unit diagonal cannot be told from zero.

    Rounding is one cause. The other is that beside a curved valley of solutions, the eigenvalue
    that should be zero is about as large as the gradient that remains.
    """
    rounding = 4 * scale.size**0.5 * jnp.finfo(scale.dtype).eps
    remaining = 10 * max_norm(scale * gradient) / max_norm(magnitude / scale)
    return rounding + where(remaining > 0, jnp.minimum(remaining, 1e-3), 0)


def _conjugate_gradients(operator: Operator, b: Array) -> Array:
    """NaN unless the residual, computed afresh, is small."""
    eps = float(jnp.finfo(b.dtype).eps)
    size = where(max_norm(b) > 0, max_norm(b), 1)
    b = b / size
    solution, _ = cg(operator, b, tol=eps**0.75, maxiter=min(10 * b.size, 10_000))
    residual = operator(solution) - b
    return where(dot(residual, residual) <= eps**0.9 * dot(b, b), size * solution, jnp.nan)
