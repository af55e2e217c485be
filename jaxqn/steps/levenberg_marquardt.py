"""The step of Levenberg (1944) and Marquardt (1963), for a sum of losses of residuals.

Each trial solves (B + w S²) d = -g, where B is the Gauss-Newton matrix, w the weight of the damping
and S a diagonal scale. S follows the Jacobian's column norms as in Moré (1978), and w follows the
gain ratio as in Nielsen (1999).
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import is_positive, select, where
from jaxqn.arrays.trees import node, static
from jaxqn.compat.xla import fusion_barrier
from jaxqn.curvature.model import solve
from jaxqn.linalg.products import dot, norm
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Linearization, Residuals
from jaxqn.search.base import MAX_TRIALS, negligible_reduction
from jaxqn.spaces.base import Ray
from jaxqn.steps.base import Attempt, Proposal, Restart, Step, Transition
from jaxqn.steps.linear_solvers import LinearSolver

_LEAST_GAIN_RATIO = 1e-4  # for a trial to be accepted
_FASTEST_DECREASE = 0.1  # the factor on the weight after a step that the model predicted exactly
_INCREASE = 4  # times the count of rejections in a row: the factor on the weight after one
_SCALE_MEMORY = 0.5**0.5  # the share of its scale that a variable keeps from step to step
_ROUNDINGS = 8  # a bound on the rounding error of a residual, in units of eps times its terms

# A `tentative` run gives up after this many evaluations, or rejections in a row.
_TENTATIVE_NFEV, _TENTATIVE_REJECTIONS = 40, 4
_SLIGHT_DAMPING = 0.25  # against the least pivot: the step is then nearly Gauss-Newton's


class Damping(NamedTuple):
    weight: Array
    scale: Array  # NaN before the first evaluation
    rejections: Array
    # For the one trial after a restart, the roots of a diagonal that replaces B. Else zeros.
    restart_roots: Array | None


@node
class LevenbergMarquardt(Step):
    """Its curvature is the linear solver's model of B at the current point."""

    linear_solver: LinearSolver = static()
    # Give up once the predicted reduction is negligible or progress is slow, and never restart.
    tentative: bool = static(default=False)

    first_weight: ClassVar[float] = 0.1  # cautious, since the start may be poor

    @property
    def few_passes(self) -> bool:
        return self.tentative

    @property
    def needs_jacobian(self) -> bool:
        return True

    @property
    def inherits_curvature(self) -> bool:
        return False

    def init(self, x: Array) -> Array:
        return jnp.eye(x.size, dtype=x.dtype)

    def begin(self, x: Array) -> tuple[Damping, Proposal]:
        roots = None if self.tentative else jnp.zeros_like(x)
        weight, unknown = jnp.asarray(self.first_weight, x.dtype), jnp.full_like(x, jnp.nan)
        proposal = Proposal(Ray.nowhere(x), jnp.ones((), x.dtype))
        return Damping(weight, unknown, jnp.int32(0), roots), proposal

    @property
    def evaluator(self) -> Callable[[Residuals, Array], Linearization]:
        return _linearizer(self.linear_solver)

    def point_of(self, evaluation: Linearization) -> Point:
        return evaluation.point

    def judge(self, curvature: Any, search: Any, attempt: Attempt) -> tuple[Damping, Array, Array]:
        trial, secant = attempt.along, attempt.secant
        sBs = self._quadratic(curvature, secant.s)
        if (roots := search.restart_roots) is not None:
            sBs = where(jnp.any(roots > 0), dot(roots * secant.s, roots * secant.s), sBs)
        ratio = trial.gain_ratio(secant.forecast + sBs / 2)
        accepted = ratio > _LEAST_GAIN_RATIO
        rejections = where(accepted, 0, search.rejections + 1)
        decrease = jnp.maximum(_FASTEST_DECREASE, 1 - (2 * ratio - 1) ** 3)
        factor = where(accepted, decrease, _INCREASE * rejections.astype(ratio.dtype))
        weight = jnp.maximum(factor * search.weight, jnp.finfo(ratio.dtype).eps ** 2)
        search = search._replace(weight=weight, rejections=rejections)
        return search, accepted, rejections >= MAX_TRIALS

    def advance(
        self, objective: Any, curvature: Any, search: Any, now: Transition, restart: Restart | None
    ) -> tuple[Array, Damping, Proposal]:
        latest = self._in_frame(now.attempt.evaluation.gauss_newton, now)
        model = fusion_barrier(where(now.accepted, latest, curvature))
        return model, *self._direct(model, search, now, restart)

    def finish(self, curvature: Array) -> Array:
        return self.linear_solver.matrix(curvature)

    def inverse_times(self, curvature: Array, vector: Array) -> Array:
        return solve(curvature, vector, positive=True)

    def _quadratic(self, curvature: Any, s: Array) -> Array:
        return self.linear_solver.quadratic(curvature, s)

    def _in_frame(self, model: Array, now: Transition) -> Array:
        """The model in the coordinates of the space's directions. A manifold needs `QR`."""
        space, x = now.attempt.space, now.point.x
        if space.frame(x) is None:
            return model
        return self.linear_solver.model(space.restricted(x, model.T), 1)

    def _direct(
        self, model: Array, search: Damping, now: Transition, restart: Restart | None
    ) -> tuple[Damping, Proposal]:
        """The damping and the next trial, by a factorisation."""
        norms, free = self.linear_solver.column_norms(model), now.attempt.space.free(now.point)
        search = self._adapted(search, norms, now, restart)
        if restart is None:
            return search, self._tentative(model, norms, search, now)
        damped = lambda damping: self.linear_solver.solve(model, damping, now.gradient, free)[0]
        steps = jax.vmap(damped)(self._dampings(norms, search, now)[0])
        return self._persistent(steps, norms, search, now, restart)

    def _adapted(
        self, search: Damping, norms: Array, now: Transition, restart: Restart | None
    ) -> Damping:
        anew = now.attempt.first
        if restart is not None:
            anew |= restart.now & restart.possible | restart.new_search
        return search._replace(
            weight=where(anew, self.first_weight, search.weight),
            scale=self._scale(search.scale, now, norms),
            rejections=where(anew, 0, search.rejections),
        )

    def _scale(self, past: Array, now: Transition, norms: Array) -> Array:
        """The column norms, with a fading memory, so that no variable escapes onto a plateau.

        At the start there is no `past`. A move by the variable's own size then costs its `_stake`.
        """
        size = now.magnitude
        by_size = where(is_positive(size), jnp.sqrt(self._stake(now.point)) / size, 0)
        past = where(jnp.isnan(past), by_size, past)
        return jnp.maximum(where(now.accepted, _SCALE_MEMORY * past, past), norms)

    def _stake(self, point: Point) -> Array:
        return point.value

    def _renewed(self, search: Damping, now: Transition, norms: Array) -> Array:
        """The scale that gives the present weight the damping of a first iteration."""
        scale = self._scale(search.scale + jnp.nan, now, norms)
        return scale * jnp.sqrt(self.first_weight / search.weight)

    def _tentative(self, model: Array, norms: Array, search: Damping, now: Transition) -> Proposal:
        """The plain damped step, and whether to give up."""
        attempt, point, damping = now.attempt, now.point, jnp.sqrt(search.weight) * search.scale
        free = attempt.space.free(point)
        step, least_pivot = self.linear_solver.solve(model, damping, now.gradient, free)
        ray, length, _ = _proposal(step, now)
        share = damping * damping / (norms * norms + damping * damping)
        share = jnp.max(share if free is None else where(free, share, 0))
        negligible = negligible_reduction(point.value, now.gradient, now.magnitude, *attempt.eps)
        done = (share <= _SLIGHT_DAMPING * least_pivot) & (-ray.slope <= negligible)
        slow = (search.rejections >= _TENTATIVE_REJECTIONS) | (attempt.nfev >= _TENTATIVE_NFEV)
        return Proposal(ray, length, done | slow | ~(ray.slope < 0) | ~attempt.running)

    def _dampings(
        self, norms: Array, search: Damping, now: Transition
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Three to try in turn, and the test that a step's predicted reduction is lost in rounding.

        They are the run's own, that of a first iteration, and none.
        """
        scales = jnp.stack([search.scale, self._renewed(search, now, norms), jnp.zeros_like(norms)])
        rounding = _value_rounding(now, norms)
        is_lost = lambda step: (dot(step, now.gradient) <= rounding) & now.accepted
        return jnp.sqrt(search.weight) * scales, is_lost

    def _persistent(
        self, steps: Array, norms: Array, search: Damping, now: Transition, restart: Restart
    ) -> tuple[Damping, Proposal]:
        """For a run that does not give up, from the `steps` that its `_dampings` give."""
        gradient, restarts = now.gradient, restart.now & restart.possible
        lost = jax.vmap(self._dampings(norms, search, now)[1])(steps)
        renews, undamped = lost[0] & ~restarts, lost[1] & jnp.isfinite(steps[2]).all()
        step = where(renews, where(undamped, steps[2], steps[1]), steps[0])
        scale = where(renews & ~undamped, self._renewed(search, now, norms), search.scale)

        # A stall may mean that B is a poor model, so a restart takes one step without it.
        roots = restart.diagonal(now.attempt.first) ** -0.5
        roots = where(roots < jnp.inf, roots, search.scale)
        diagonal_step = where(is_positive(roots), gradient / roots / roots / (1 + search.weight), 0)
        step, roots = select(restarts, (diagonal_step, roots), (step, jnp.zeros_like(roots)))
        return search._replace(scale=scale, restart_roots=roots), _proposal(step, now)


@functools.cache
def _linearizer(solver: LinearSolver) -> Callable[[Residuals, Array], Linearization]:
    def linearize(residuals: Residuals, x: Array) -> Linearization:
        return residuals.linearize(x, solver.model)

    return linearize


def _proposal(step: Array, now: Transition) -> Proposal:
    direction = now.attempt.space.confine(now.point, -step)
    return Proposal(Ray(direction, dot(now.gradient, direction)), jnp.ones((), step.dtype))


def _value_rounding(now: Transition, norms: Array) -> Array:
    """A generous bound on the rounding error in the value, where the model's terms may cancel."""
    eps, root = jnp.finfo(norms.dtype).eps, jnp.sqrt(now.point.value)
    residual = _ROUNDINGS * eps * (root + norm(norms * now.magnitude))
    return residual * (root + residual)
