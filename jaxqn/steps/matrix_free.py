"""The Levenberg-Marquardt step for many variables, in the memory of a few vectors.

The damped system is solved roughly, by conjugate gradients on products with the Jacobian (Wright
and Holt, 1985). They are preconditioned by its column norms, so units do not matter. An
ill-conditioned system can take more products than a factorisation would cost. From then on the run
factorises, if there is room.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import cond_any_lane, is_positive, take, where
from jaxqn.arrays.trees import node
from jaxqn.linalg import conjugate_gradients
from jaxqn.linalg.products import dot, norm
from jaxqn.problem.matrix_free import Linear, MatrixFree, row_norms
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray
from jaxqn.steps.base import Proposal, Restart, Step, Transition
from jaxqn.steps.levenberg_marquardt import Damping, LevenbergMarquardt
from jaxqn.tracing.long_rows import with_sums_written_out

_FORCING = 0.01  # the share of the gradient that a step may leave in the linear model
_ROUNDINGS = 4  # of the value and of x: a predicted reduction up to that is slight
_MOST_PRODUCTS = 10_000  # for one step, so that Ctrl-C is heeded


class Model(NamedTuple):
    """All that is kept of the Gauss-Newton matrix B."""

    norms: Array  # the roots of its diagonal
    along_step: Array  # s.B s for the pending trial
    factorises: Array  # conjugate gradients have failed


@node
class MatrixFreeLevenbergMarquardt(LevenbergMarquardt):
    """Its `linear_solver` is the one that it falls back on."""

    # Each step is expensive, and the truncation of conjugate gradients damps it too.
    first_weight: ClassVar[float] = 1e-4

    @property
    def needs_jacobian(self) -> bool:
        return False

    @property
    def needs_objective(self) -> bool:
        return True

    def init(self, x: Array) -> Model:  # type: ignore[override]
        return Model(jnp.ones_like(x), jnp.zeros((), x.dtype), jnp.bool(False))

    @property
    def evaluator(self) -> Callable[[Any, Array], Any]:
        return Step().evaluator

    def point_of(self, evaluation: Any) -> Point:
        return evaluation

    def advance(
        self, objective: Any, curvature: Any, search: Any, now: Transition, restart: Restart | None
    ) -> tuple[Any, Damping, Proposal]:
        assert restart is not None
        # No step is needed while the termination is probing.
        needed = now.attempt.own | now.accepted | restart.now | restart.new_search
        needed &= restart.possible
        by_products = lambda: self._by_products(objective, curvature, search, now, restart)
        by_factor = lambda: self._by_factor(objective, search, now, restart)
        zero = jnp.zeros_like(now.point.value)
        found = curvature, search, Proposal(Ray(jnp.zeros_like(now.gradient), zero), zero + 1)
        found = cond_any_lane(needed & ~curvature.factorises, by_products, found)
        if not objective.may_factorise:
            return found
        return cond_any_lane(needed & found[0].factorises, by_factor, found)

    def finish(self, curvature: Any) -> Array:
        return curvature.norms

    def inverse_times(self, curvature: Array, vector: Array) -> Array:
        return where(is_positive(curvature), vector / curvature / curvature, 0)

    def _quadratic(self, curvature: Any, s: Array) -> Array:
        return curvature.along_step

    def _stake(self, point: Point) -> Array:
        return point.value / point.x.size

    def _by_products(
        self,
        residuals: MatrixFree,
        before: Model,
        search: Damping,
        now: Transition,
        restart: Restart,
    ) -> tuple[Model, Damping, Proposal]:
        x, space = now.point.x, now.attempt.space
        jacobian, frame = residuals.product(x), space.frame(x) or (lambda vector: vector)
        linear = lambda vector: 2**0.5 * jacobian(frame(vector))
        root = with_sums_written_out(linear)
        transposed = with_sums_written_out(lambda image: jax.linear_transpose(linear, x)(image)[0])
        estimated = lambda: space.pooled(row_norms(transposed, root(x)))
        norms = cond_any_lane(now.accepted, estimated, before.norms)
        search = self._adapted(search, norms, now, restart)

        budget = x.size if residuals.may_factorise else min(2 * x.size, _MOST_PRODUCTS)
        solve = functools.partial(_solve, lambda v: transposed(root(v)), norms, now, budget)
        is_slight = functools.partial(_is_slight, now, norms)
        steps, solved = _in_turn(solve, *self._dampings(norms, search, now), is_slight)
        search, proposal = self._persistent(steps, norms, search, now, restart)
        along = root(_displacement(proposal, now))
        failed = ~solved & residuals.may_factorise
        return Model(norms, dot(along, along).astype(x.dtype), failed), search, proposal

    def _by_factor(
        self, residuals: MatrixFree, search: Damping, now: Transition, restart: Restart
    ) -> tuple[Model, Damping, Proposal]:
        solver = self.linear_solver
        factor = self._in_frame(residuals.linearize(now.point.x, solver.model).gauss_newton, now)
        search, proposal = self._direct(factor, search, now, restart)
        along = solver.quadratic(factor, _displacement(proposal, now))
        return Model(solver.column_norms(factor), along, jnp.bool(True)), search, proposal


def _solve(
    matrix: Linear, norms: Array, now: Transition, budget: int, damping: Array, forcing: Array
) -> tuple[Array, Array, Array]:
    """The d with (B + D²) d = g, whether it has met the tolerance, and whether D has mattered."""
    free, eps = now.attempt.space.free(now.point), now.attempt.eps[0]
    size = jnp.hypot(norms, damping)
    scale = where(is_positive(size) & (True if free is None else free), 1 / size, 0)
    ridge, b = (damping * scale) ** 2, scale * now.gradient
    length = where(is_positive(norm(b)), norm(b), 1)
    # Less than this could hide no gain above the root of eps, at an eigenvalue of eps.
    tolerance = jnp.maximum(forcing, eps**0.75 * jnp.sqrt(now.point.value) / length)
    operator = lambda vector: scale * matrix(scale * vector) + ridge * vector
    found, met = conjugate_gradients.truncated(operator, b / length, tolerance, budget)
    return scale * length * found, met & ~jnp.isnan(norms).any(), norm(ridge * found) > tolerance


def _in_turn(
    solve: Callable[[Array, Array], tuple], dampings: Array, is_lost: Callable, is_slight: Callable
) -> tuple[Array, Array]:
    """The steps for those dampings, and whether the last that was needed has met its tolerance.

    A step stands in for the later ones if it is not lost, or if its damping has not mattered. But
    a rough one may miss a gain along small eigenvalues, so if it is slight, the last is solved in
    full.
    """
    last = len(dampings) - 1

    def add(state: tuple) -> tuple:
        k, steps, _ = state
        step, met, damped = solve(take(dampings, k), (k < last).astype(steps.dtype) * _FORCING)
        later = jnp.arange(len(steps), dtype=jnp.int32) >= k
        following = where(
            damped, k + 1, where(is_slight(step) & (k < last), jnp.int32(last), last + 1)
        )
        return (
            where(is_lost(step), following, last + 1),
            where(later[:, None], step[None], steps),
            met,
        )

    start = jnp.int32(0), jnp.zeros_like(dampings), jnp.bool(True)
    return control.while_loop(lambda state: state[0] <= last, add, start)[1:]


def _is_slight(now: Transition, norms: Array, step: Array) -> Array:
    """Whether it gains no more than rounding the value or x could."""
    eps, x_eps = now.attempt.eps
    rounding = eps * now.point.value + norm(x_eps * norms * now.magnitude) ** 2
    return dot(step, now.gradient) <= _ROUNDINGS * rounding


def _displacement(proposal: Proposal, now: Transition) -> Array:
    """The step to the trial, which a bound may cut short."""
    space, direction = now.attempt.space, proposal.ray.direction
    if space.active(now.point.x) is None:
        return direction
    return space.move(now.point, direction, proposal.length) - now.point.x
