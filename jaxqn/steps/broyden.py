"""The method of Broyden (1965) for as many equations as unknowns, as the first phase of a root.

It takes full steps, and updates the Jacobian's inverse by rank one. The true Jacobian is formed at
the start, and again only when a step fails. If a step with the true one fails too, it gives up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import cond_any_lane, where
from jaxqn.arrays.trees import node
from jaxqn.linalg.products import dot, matvec, max_norm, outer, vecmat
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals
from jaxqn.spaces.base import Ray
from jaxqn.steps.base import Attempt, Proposal, Restart, Step, Transition

_CONTRACTION = 0.5  # the factor on the sum of squares that a step must reach
_ROUNDINGS = 100  # of x: a step that is no longer and fails has met the noise


class Evaluation(NamedTuple):
    point: Point
    residual: Array


class Inverse(NamedTuple):
    matrix: Array
    residual: Array  # at the current point
    is_true: Array  # it has had no update


@node
class GoodBroyden(Step):
    @property
    def needs_objective(self) -> bool:
        return True

    @property
    def few_passes(self) -> bool:
        return True

    def init(self, x: Array) -> Inverse:
        return Inverse(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x), jnp.bool(False))

    def begin(self, x: Array) -> tuple[None, Proposal]:
        return None, Proposal(Ray.nowhere(x), jnp.ones((), x.dtype))

    @property
    def evaluator(self) -> Callable[[Residuals, Array], Evaluation]:
        return _evaluate

    def point_of(self, evaluation: Evaluation) -> Point:
        return evaluation.point

    def judge(self, curvature: Any, search: Any, attempt: Attempt) -> tuple[None, Array, Array]:
        contracts = attempt.point.value < _CONTRACTION * attempt.old.value
        return None, attempt.finite & contracts, jnp.bool(False)

    def advance(
        self, objective: Any, curvature: Any, search: Any, now: Transition, restart: Restart | None
    ) -> tuple[Inverse, None, Proposal]:
        attempt, (matrix, before, is_true), x = now.attempt, curvature, now.point.x
        residual, s = where(now.accepted, attempt.evaluation.residual, before), attempt.secant.s
        image = matvec(matrix, residual - before)
        matrix += where(now.moved, outer((s - image) / dot(s, image), vecmat(s, matrix)), 0)

        in_noise = max_norm(s) <= _ROUNDINGS * attempt.eps[1] * max_norm(x)
        gives_up = ~now.accepted & (is_true | in_noise) | ~attempt.running
        renews = ~now.moved & ~gives_up
        true = lambda: jnp.linalg.inv(objective.jacobian(x).rows.T).astype(x.dtype)
        matrix = cond_any_lane(renews, true, matrix)
        direction = attempt.space.confine(now.point, -matvec(matrix, residual))
        # This is the slope that its own model gives. The true one need not be downhill.
        slope = where(jnp.isfinite(direction).all(), -2 * now.point.value, jnp.nan)
        proposal = Proposal(Ray(direction, slope), attempt.followed.length, gives_up | ~(slope < 0))
        return Inverse(matrix, residual, renews), None, proposal

    def finish(self, curvature: Any) -> None:
        return None


def _evaluate(residuals: Residuals, x: Array) -> Evaluation:
    residual = residuals.observed.weighted(residuals.predict(x)).astype(x.dtype)
    return Evaluation(residuals.evaluate(x), residual)
