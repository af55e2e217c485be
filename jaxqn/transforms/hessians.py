"""Solving with the true Hessian at a solution, and knowing when that cannot be done."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqn.arrays.linalg import dot, matvec, max_norm, norm, outer, solve_definite
from jaxqn.arrays.ops import where
from jaxqn.curvature.model import unit_scale
from jaxqn.problem.objective import Objective, Point
from jaxqn.spaces.base import Space
from jaxqn.transforms.blocks import in_blocks

Operator = Callable[[Array], Array]

# Up to this many variables the Hessian is formed and inverted. Above, only its products are used.
DENSE_SIZE = 256
# A remaining gradient hides eigenvalues of up to this many times its size, but none above the cap.
_HIDDEN_FACTOR, _HIDDEN_CAP = 10, 1e-3
# Powers of eps: the residual that conjugate gradients aim for, and the square of what must be left
# when it is computed afresh, which rounding makes larger.
_AIMED_POWER, _ACCEPTED_POWER = 0.75, 0.9
_MAX_PRODUCTS = 10_000


class Neighbourhood(NamedTuple):
    """The problem near a solution, as a function of an offset along the space."""

    objective: Objective
    space: Space
    solution: Point

    def gradient(self, offset: Array) -> Array:
        x, pull_back = jax.vjp(lambda offset: self.space.locate(self.solution, offset), offset)
        return pull_back(self.objective.gradient(x) + jax.grad(self.space.penalty)(x))[0]

    def linearized(self) -> tuple[Array, Operator]:
        """The gradient that remains at the solution, and the Hessian there."""
        return jax.linearize(self.gradient, jnp.zeros_like(self.solution.x))

    def normal(self, vector: Array) -> Array:
        """The part that leads off the space, on which the Hessian is zero."""
        return vector - self.space.tangential(self.solution.x, vector)


def inverse(near: Neighbourhood) -> tuple[Operator, Array]:
    """The differentiable inverse of the Hessian along the space, and whether it has one.

    Across the space the Hessian is filled in with a typical curvature, to make it invertible.
    """
    fixed = lax.stop_gradient(near)
    if near.solution.x.size <= DENSE_SIZE:
        matrix, typical, regular = in_blocks(_invert)(fixed)
        solve = lambda _, b: matvec(matrix, b)
    else:
        typical, regular = _probe(fixed)
        solve = _conjugate_gradients
    _, hessian = near.linearized()
    completed = lambda vector: hessian(vector) + typical * near.normal(vector)
    return lambda b: lax.custom_linear_solve(completed, b, solve, symmetric=True), regular


def _invert(near: Neighbourhood) -> tuple[Array, Array, Array]:
    gradient, hessian = near.linearized()
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    matrix = jax.vmap(hessian)(identity)
    typical = _positive(max_norm(matrix.diagonal()))
    matrix += typical * jax.vmap(near.normal)(identity)
    scale = unit_scale(matrix)
    scaled, pivots = solve_definite(matrix * outer(scale, scale), identity)
    # The diagonal of the inverse reveals a small eigenvalue, which the pivots can hide.
    limit = flatness(scale, gradient, near.space.magnitude(near.solution.x))
    regular = jnp.all(pivots > 0) & (jnp.max(scaled.diagonal()) * limit < 1)
    return scaled * outer(scale, scale), typical, regular


def _probe(near: Neighbourhood) -> tuple[Array, Array]:
    gradient, hessian = near.linearized()
    # A fixed vector without structure, which is all but sure to have a part in any null space.
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(gradient.size), gradient.dtype)
    typical = _positive(norm(hessian(probe)) / norm(probe))
    solution = _conjugate_gradients(lambda v: hessian(v) + typical * near.normal(v), probe)
    return typical, dot(solution, probe) > 0


def _positive(size: Array) -> Array:
    return where(size > 0, size, 1)


def flatness(scale: Array, gradient: Array, magnitude: Array) -> Array:
    """Below this, an eigenvalue of a Hessian scaled to a unit diagonal cannot be told from zero.

    Rounding is one cause. The other is that beside a curved valley of solutions, the eigenvalue
    that should be zero is about as large as the gradient that remains.
    """
    rounding = 4 * scale.size**0.5 * jnp.finfo(scale.dtype).eps
    remaining = _HIDDEN_FACTOR * max_norm(scale * gradient) / max_norm(magnitude / scale)
    return rounding + where(remaining > 0, jnp.minimum(remaining, _HIDDEN_CAP), 0)


def _conjugate_gradients(operator: Operator, b: Array) -> Array:
    """NaN unless the residual, computed afresh, is small."""
    eps = float(jnp.finfo(b.dtype).eps)
    size = where(max_norm(b) > 0, max_norm(b), 1)
    b = b / size
    solution, _ = cg(operator, b, tol=eps**_AIMED_POWER, maxiter=min(10 * b.size, _MAX_PRODUCTS))
    residual = operator(solution) - b
    converged = dot(residual, residual) <= eps**_ACCEPTED_POWER * dot(b, b)
    return where(converged, size * solution, jnp.nan)
