"""Newton's step on the KKT conditions of the barrier problem.

The slacks, the duals and x are eliminated, which leaves a matrix with a row for each constraint.
Its factor comes from QR, so that the Jacobian's condition is not squared in forming it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, is_positive, where
from jaxqn.curvature.lagrangian import Root, Storage
from jaxqn.linalg.factorisations import solve_upper, triangular_factor
from jaxqn.linalg.products import diagonal_matrix, dot, matvec, max_norm, norm, vecmat
from jaxqn.steps.interior_point.barrier import Scaled, Variables, inwards

_LEAST_DAMPING = 1.4  # the power of eps, relative to a row. Its root must stand well above rounding
_LEAST_CURVATURE = 100  # rounding units of the gradient, for problems that are linear
_LEAST_CENTRING = 0.01  # mu falls by at most this factor, and to this share of what is left to gain
_NOISE = 4  # rounding units


class Step(NamedTuple):
    z: Array
    y: Array
    duals: Array


class Newton(NamedTuple):
    step: Step
    bend: Array  # the second-order correction of z, for the given curvature of the constraints
    mu: Array
    largest_multiplier: Array


def longest(values: Array, changes: Array, among: Array, share: float) -> Array:
    """The longest step, up to 1, that takes no more than that share of any of the `values`."""
    return jnp.min(where(among & (changes < 0), -share * values / changes, 1), initial=1)


class Hessian(NamedTuple):
    """The estimate of the Lagrangian's."""

    storage: Storage
    state: Any

    def along(self, step: Array) -> Array:
        return dot(step, self.storage.times(self.state, step))


def solve(
    hessian: Hessian, at: Scaled, variables: Variables, curvature: Array, ceiling: Array, eps: float
) -> Newton:
    """The multipliers are damped, so as to stay below the `ceiling`, in units of the gradient.

    Where the linearised constraints have no solution, the step is then that of an exact penalty
    on their Euclidean norm. Where they are dependent, the multipliers stay as they were.
    """
    (slack, y, duals, held), n, has_barrier = variables, at.x.size, at.has_barrier(variables)
    gaps = at.gaps(slack)
    # The step that takes each held entry onto its bound is known, so it goes into the residual.
    landing = where(held[0], -gaps[0], where(held[1], gaps[1], 0))
    gaps, free = where(has_barrier, gaps, 1), ~held.any(0)
    residual = at.values - slack + matvec(at.jacobian, landing[:n]) - landing[n:]

    usual = jnp.maximum(1, max_norm(at.gradient))
    largest, rounding = ceiling * usual, eps + max_norm(at.rounding(eps))
    of_violation = norm(residual) / largest
    damping = of_violation + rounding / jnp.maximum(usual, norm(y))
    # Damping alone would only limit each change of y, so a large y is drawn back too.
    residual -= of_violation * y * (1 - jnp.minimum(1, largest / 10 / norm(y)))
    system = _System.of(hessian, at, jnp.sum(duals / gaps, axis=0), free, damping, eps)

    from_lower, from_upper = where(has_barrier, 1 / gaps, 0)
    gradients = at.lagrangian_gradient(y), from_upper - from_lower, jnp.zeros_like(landing)
    residuals = residual, jnp.zeros_like(y), curvature
    (affine, centring, bend), (affine_y, centring_y, _) = system.solve(gradients, residuals)

    def step_for(mu: Any) -> Step:
        z = where(free, affine + mu * centring, landing)
        of_duals = where(has_barrier, (mu - duals * inwards(z)) / gaps - duals, 0)
        return Step(z, affine_y + mu * centring_y, of_duals)

    trial = step_for(0)
    left = hessian.along(trial.z[:n]) + jnp.abs(dot(y + trial.y, at.values - slack))
    mu = _barrier_parameter(gaps, duals, has_barrier, trial, left, eps)
    return Newton(step_for(mu), where(free, bend, 0), mu, largest)


def _barrier_parameter(
    gaps: Array, duals: Array, has_barrier: Array, affine: Step, left: Array, eps: float
) -> Array:
    """By the rule of Mehrotra (1992), but not far below what is `left` to gain otherwise."""
    count, closing = jnp.maximum(jnp.sum(has_barrier, dtype=gaps.dtype), 1), inwards(affine.z)
    gaps_then = gaps + longest(gaps, closing, has_barrier, 1) * closing
    duals_then = duals + longest(duals, affine.duals, has_barrier, 1) * affine.duals
    mean, mean_then = jnp.sum(gaps * duals) / count, jnp.sum(gaps_then * duals_then) / count
    share = clip(where(is_positive(mean), mean_then / mean, 0) ** 3, _LEAST_CENTRING, 1)
    mu = jnp.maximum(share * mean, jnp.minimum(_LEAST_CENTRING * left / count, mean))
    return jnp.maximum(mu, _LEAST_CENTRING * eps**2 / count)


class _System(NamedTuple):
    """The KKT matrix, factorised."""

    at: Scaled
    root: Root  # D, of the block of x
    rows: Array  # J Dᵀ
    softness: Array  # of each slack: the inverse of its barrier's curvature, or 0 if it is held
    damping: Array
    inverse: Array  # of the triangle
    eps: float

    @classmethod
    def of(
        cls,
        hessian: Hessian,
        at: Scaled,
        of_barrier: Array,
        free: Array,
        damping: Array,
        eps: float,
    ) -> "_System":
        n = at.x.size
        least = _LEAST_CURVATURE * eps * max_norm(at.gradient) / jnp.maximum(1, jnp.abs(at.x))
        root = hessian.storage.root(hessian.state, of_barrier[:n] + least, free[:n])
        rows = root.of_rows(at.jacobian)
        softness = where(free[n:], 1 / jnp.maximum(of_barrier[n:], eps**4), 0)
        damping += eps**_LEAST_DAMPING * jnp.sum(rows * rows, axis=1)
        roots = diagonal_matrix(jnp.sqrt(softness + damping))
        triangle = triangular_factor(jnp.hstack([rows, roots]))
        inverse = solve_upper(triangle, jnp.eye(len(rows), dtype=rows.dtype))
        return cls(at, root, rows, softness, damping, inverse, eps)

    def solve(self, gradients: tuple, residuals: tuple) -> tuple[Array, Array]:
        """The changes in z and in y that remove each gradient and its residual."""
        of_x, of_slack = jnp.split(jnp.stack(gradients), [self.at.x.size], axis=1)
        return jax.vmap(self._solve)(self.root.of_rows(of_x), of_slack, jnp.stack(residuals))

    def _solve(self, scaled: Array, of_slack: Array, residual: Array) -> tuple[Array, Array]:
        at, rows, inverse, softness = self.at, self.rows, self.inverse, self.softness
        given = residual + softness * of_slack
        halfway = vecmat(given - matvec(rows, scaled), inverse)
        dy = matvec(inverse, halfway)
        left = scaled + vecmat(dy, rows)
        # Without Q, it takes a step of refinement to meet the constraints (Björck, 1987).
        more = vecmat(given - matvec(rows, left) - (softness + self.damping) * dy, inverse)
        dx = -self.root.transposed(left + vecmat(matvec(inverse, more), rows))
        halfway += more
        dy, squares = matvec(inverse, halfway), jnp.sum(rows * rows, axis=1)
        # Either equation gives the slack's change. The one is taken in which less cancels.
        by_constraint = residual + matvec(at.jacobian, dx) - self.damping * dy
        ds = where(softness > squares, by_constraint, softness * (dy - of_slack))

        # Dependent constraints disagree by their rounding, which would drive their y apart.
        dependent = vecmat(self.damping, inverse * inverse) > 0.5
        rounding = at.rounding(self.eps) + self.eps * jnp.sqrt(squares) * norm(scaled)
        is_noise = jnp.abs(halfway) <= _NOISE * vecmat(rounding, jnp.abs(inverse))
        return jnp.concatenate([dx, ds]), matvec(inverse, where(dependent & is_noise, 0, halfway))
