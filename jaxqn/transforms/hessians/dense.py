"""For few variables the Hessian is formed and inverted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.linalg import matmul, matvec, max_norm, norm, outer, solve_definite
from jaxqn.arrays.ops import seldom, where
from jaxqn.curvature.model import unit_scale
from jaxqn.examination.site import scatter_like
from jaxqn.transforms.blocks import in_blocks
from jaxqn.transforms.hessians import valleys
from jaxqn.transforms.hessians.near import Neighbourhood, Operator, Survey, flatness, positive

_GAP = 10  # an eigenvalue within this many times the flatness belongs to a valley
_MOST_ERROR = 10  # times the flatness, in a scaled row
_SAMPLES = 3  # of that error, since in one its terms can cancel


class Inverse(NamedTuple):
    """Its matrices are scaled."""

    survey: Survey
    matrix: Array  # across the valley, if there is one
    level: Array  # the projection on the valley
    spare: Array  # gives the part of a step that only lengthens it

    def solve(self, _: Operator, b: Array, shortest: bool) -> tuple[Array, Array]:
        """The scaled solution, and how far its residual is beyond what can be put down to error."""
        x = matvec(self.matrix, b)

        def in_valley() -> tuple[Array, Array]:
            excess = norm(matvec(self.level, b)) - _GAP * self.survey.flatness * norm(x)
            return x - matvec(self.spare, x) if shortest else x, excess

        return seldom(self.survey.singular, in_valley, (x, jnp.zeros_like(x[0])))


def invert(near: Neighbourhood, solved: Array) -> Inverse:
    return in_blocks(_inverse)((near, solved))  # so that a valley delays only its own block


def _inverse(inputs: tuple[Neighbourhood, Array]) -> Inverse:
    near, solved = inputs
    gradient, matrix, inverse, survey = _invert(near)
    regular = Inverse(survey, inverse, jnp.zeros_like(inverse), jnp.zeros_like(inverse))
    return seldom(
        solved & ~survey.usable, lambda: _in_valley(near, gradient, matrix, survey), regular
    )


def _invert(near: Neighbourhood) -> tuple[Array, Array, Array, Survey]:
    gradient, hessian = near.linearized()
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    matrix = jax.vmap(hessian)(identity)
    typical = positive(max_norm(matrix.diagonal()))
    matrix += typical * jax.vmap(near.normal)(identity)
    scale = unit_scale(matrix)
    inverse, pivots = solve_definite(matrix * outer(scale, scale), identity)
    # The diagonal of the inverse reveals a small eigenvalue, which the pivots can hide.
    limit = flatness(scale, gradient, near.magnitude)
    regular = jnp.all(pivots > 0) & (jnp.max(inverse.diagonal()) * limit < 1)
    found = Survey.begin(near, gradient, scale, typical, limit)
    return gradient, matrix, inverse, found._replace(usable=regular)


def _in_valley(near: Neighbourhood, gradient: Array, matrix: Array, survey: Survey) -> Inverse:
    identity, finite = jnp.eye(len(matrix), dtype=matrix.dtype), jnp.isfinite(matrix).all()
    scale, telling = _scale_in_valley(near, gradient, matrix, survey)
    values, vectors = jnp.linalg.eigh(where(finite, matrix * outer(scale, scale), identity))
    limit = flatness(scale, gradient, near.magnitude)
    for _ in range(2):  # the valley's own eigenvalues show the error best
        zero = jnp.abs(values) <= _GAP * limit
        limit = jnp.maximum(limit, max_norm(where(zero, values, 0)))
    inverse = matmul(vectors * where(zero, 0, 1 / where(zero, 1, values))[None], vectors.T)
    basis = where(zero[None], vectors, 0)
    level = matmul(basis, basis.T)
    survey = Survey.begin(near, gradient, scale, survey.typical, limit)
    survey = survey._replace(level=matvec(level, scatter_like(scale)))
    solve = lambda b: (matvec(inverse, b), matvec(level, b))
    usable = finite & jnp.all(zero | (values > 0)) & valleys.is_level(near, survey, telling, solve)

    weights = valleys.weights(survey, jnp.sqrt(level.diagonal()))[:, None]
    q, r = jnp.linalg.qr(jnp.concatenate([weights * basis, where(zero[None], 0, identity)]))
    spare = matmul(basis, solve_triangular(r, (weights * q[: len(matrix)]).T))
    return Inverse(survey._replace(singular=jnp.bool(True), usable=usable), inverse, level, spare)


def _scale_in_valley(
    near: Neighbourhood, gradient: Array, matrix: Array, survey: Survey
) -> tuple[Array, Array]:
    """Across a nearly flat molecule the diagonal is tiny, and its scale would magnify its error."""
    scale, empty = survey.scale, (matrix == 0).all(1)
    hessian = lambda vector: matvec(matrix, vector) - survey.typical * near.normal(vector)

    def sample(seed: Array) -> Array:
        error = valleys.hessian_error(near, gradient, hessian, scale, empty, seed)
        return jnp.abs(jax.vmap(error)(jnp.eye(len(matrix), dtype=matrix.dtype)))

    errors = jnp.max(jax.lax.map(sample, jnp.arange(_SAMPLES, dtype=jnp.int32)), axis=0)
    share, most = scale * scale * errors.diagonal(), _MOST_ERROR * survey.flatness
    scale *= jnp.sqrt(most / jnp.maximum(share, most))
    return valleys.rescaled(scale, empty | (share > valleys.MOSTLY), lambda v: matvec(errors, v))
