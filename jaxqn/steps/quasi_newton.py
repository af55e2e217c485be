"""The quasi-Newton step: a direction from a secant estimate, and a search along or around it.

Nocedal and Wright (2006) describe the family, in chapters 3 to 7.
"""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import node, static
from jaxqn.compat.xla import fusion_barrier
from jaxqn.curvature import model, safeguards
from jaxqn.curvature.base import Curvature, Pair, Query, Reset
from jaxqn.curvature.direct import Direct
from jaxqn.curvature.initial import FromHessian
from jaxqn.linalg.products import dot
from jaxqn.problem.objective import Objective
from jaxqn.search.base import Search
from jaxqn.spaces.base import Ray, Space
from jaxqn.steps.base import Attempt, Proposal, Restart, Step, Transition

# A rise of this many times the predicted fall is too far from any quadratic to learn from.
_WILD_RISE = 10


@node
class QuasiNewton(Step):
    estimate: Curvature  # the update formula, and how its matrix is stored
    needs_scale: Any  # neither an h0 nor a warm start says how long the first step should be
    search: Search = static()
    safeguard: str | None = static()

    @property
    def local(self) -> bool:
        return self.search.local

    @property
    def needs_gradient_at_start(self) -> bool:
        return True

    @property
    def stores_inverse(self) -> bool:
        return not isinstance(self.estimate, Direct)

    @property
    def needs_objective(self) -> bool:
        newton = isinstance(self.estimate, Direct) and self.estimate.formula is None
        return newton or isinstance(self.estimate.h0, FromHessian)

    def prepared(self, objective: Objective, space: Space, x: Array) -> Self:
        if not isinstance(self.estimate.h0, FromHessian):
            return self
        h0 = model.inverse(lax.stop_gradient(objective.hessian(space.enter(x)[0])), positive=True)
        return dataclasses.replace(self, estimate=dataclasses.replace(self.estimate, h0=h0))

    def init(self, x: Array) -> Any:
        return self.estimate.init(x)

    def begin(self, x: Array) -> tuple[Any, Proposal]:
        search = self.search.begin(x.dtype)
        return search, Proposal(Ray.nowhere(x), search.step)

    def judge(self, curvature: Any, search: Any, attempt: Attempt) -> tuple[Any, Array, Array]:
        trial, secant = attempt.along, attempt.secant
        if (expected := self.estimate.expect(curvature, secant.s)) is not None:
            Bs, length = expected
            trial = trial._replace(model=(secant.forecast + dot(secant.s, Bs) / 2, length))
        return self.search.judge(search, trial)

    def advance(
        self, objective: Any, curvature: Any, search: Any, now: Transition, restart: Restart | None
    ) -> tuple[Any, Any, Proposal]:
        assert restart is not None
        attempt, point, gradient, steers = now.attempt, now.point, now.gradient, self.search.steers
        space, pair = attempt.space, self._pair(curvature, now)
        pair, unsafe = safeguards.screen(self.safeguard, pair, point.x, gradient)
        reset = self._reset(attempt.first, restart, unsafe)
        new_search = reset.now | (attempt.first if steers else now.accepted)
        new_search |= restart.new_search
        search = select(new_search, self.search.begin(point.x.dtype), search)

        hessian = lambda: objective.hessian(point.x)  # only Newton's method asks for it
        radius = self.search.radius(search)
        query = Query(gradient, now.accepted, space.free(point), radius, hessian)
        if carry := space.transport(attempt.old.x, point.x):
            carried = self.estimate.transport(curvature, carry)
            curvature = select(now.moved, carried, curvature)
        curvature, image = self.estimate.advance(curvature, pair, reset, query)

        # A line search that is still under way keeps its direction.
        direction, old_direction = space.confine(point, -image), attempt.followed.ray.direction
        direction = fusion_barrier(where(new_search | steers, direction, old_direction))
        if not self.local and (longest := space.longest_step(direction)) is not None:
            search = search._replace(step=where(new_search, jnp.fmin(1, longest), search.step))
        return curvature, search, Proposal(Ray(direction, dot(gradient, direction)), search.step)

    def inverse_times(self, curvature: Any, vector: Array) -> Array:
        return self.estimate.apply(curvature, vector)

    def _pair(self, curvature: Any, now: Transition) -> Pair:
        attempt = now.attempt
        secant, trial, (ray, length, _) = attempt.secant, attempt.along, attempt.followed
        # A step along -H g gives B s without a product.
        Bs, sBs = -length * secant.old_gradient, -length * secant.forecast
        if (expected := self.estimate.expect(curvature, secant.s)) is not None:
            Bs, sBs = expected[0], dot(secant.s, expected[0])
        taken = now.moved & attempt.own
        if self.search.steers:  # a trust region learns from its rejected steps too
            taken |= attempt.own & (trial.change < -_WILD_RISE * trial.forecast)
        old_image = -ray.direction if attempt.space.unconstrained else None
        return Pair(secant.s, secant.y, secant.sy, Bs, sBs, length, taken, old_image)

    def _reset(self, first: Array, restart: Restart, unsafe: Array | None) -> Reset:
        """Gather the reasons to discard the estimate: a stall, the start, or an `unsafe` pair."""
        now, as_at_start, to_h0 = (
            restart.now & (not self.local) | (first & self.needs_scale),
            first,
            None,
        )
        if unsafe is not None:
            now, as_at_start = now | unsafe, ~restart.now
            to_h0 = None if self.estimate.h0 is None else as_at_start
        diagonal = functools.partial(restart.diagonal, as_at_start)
        arbitrary = as_at_start & (not restart.units_from_x0)
        return Reset(fusion_barrier(now & restart.possible), diagonal, arbitrary, to_h0)
