"""A primal-dual interior-point step, which ends on the exact active set.

Wächter and Biegler (2006) describe the family. A pass factorises one matrix of a fixed shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import clip, select, where
from jaxqn.arrays.trees import node, static
from jaxqn.curvature.lagrangian import Storage
from jaxqn.linalg.products import max_norm
from jaxqn.problem import constraints
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray
from jaxqn.spaces.feasible import Feasible
from jaxqn.steps.base import Attempt, Proposal, Step, Transition
from jaxqn.steps.interior_point import barrier, newton
from jaxqn.steps.interior_point import search as searches
from jaxqn.steps.interior_point.barrier import Scaled, Variables
from jaxqn.steps.interior_point.search import Model, Search
from jaxqn.steps.interior_point.units import Units

# The first barrier parameter. A warm start is near its solution, and is to stay near its bounds.
_COLD_MU, _WARM_MU = 0.1, 1e-4
_SHARE_OF_GAIN = 0.01  # of a gain that is in sight: what the barrier may cost after a restart
_REACH = 1 / 3  # a gap that is below eps to this power, and shrinking, marks its bound as active
# The factor on that threshold after a multiplier of the wrong sign, so that releases cannot cycle.
_SHORTER_REACH = 1e-3
_CEILING, _HIGHER_CEILING = -0.4, 100  # as a power of eps at first, and the factor at a restart
# A wrong sign counts if releasing its bound would gain this many times what the step predicts.
_CLEAR_GAIN = 10
_MOST_GROWTH = 1024  # of a variable, in its unit. Beyond, all units are taken anew


class Memory(NamedTuple):
    """What outlasts a search, and serves a warm start."""

    estimate: Any  # of the Lagrangian's Hessian
    units: Units
    variables: Variables
    reach: Array  # for each entry of z, the gap below which a bound may be held
    penalty: Array
    ceiling: Array  # on the multipliers


class Pending(NamedTuple):
    search: Search
    multipliers: Array  # that go with the trial
    units: Array  # of the constraints


class Restart(NamedTuple):
    """What the termination asks of this step after a pass."""

    now: Array  # begin again from this point, in new units and with no curvature
    gain: Array  # the fall that the termination has found, or inf for a cold start
    violated: Array  # it does so because the violation could fall further
    waits: Array  # the trials are the termination's for now


@node
class InteriorPoint(Step):
    """The slope of its proposal is minus what is left to gain, in the units of the objective."""

    storage: Storage
    warm: Any  # the run begins with the `Memory` of an earlier one
    count: int = static()  # of the constraints

    @property
    def needs_gradient_at_start(self) -> bool:
        return True

    @property
    def long_pass(self) -> bool:
        return True

    @property
    def evaluator(self) -> Callable[[Any, Array], Point]:
        return constraints.evaluate

    def init(self, x: Array) -> Memory:
        one = lambda *shape: jnp.ones(shape, x.dtype)
        units, reach = Units(one(x.size), one(), one(self.count)), one(x.size + self.count)
        return Memory(self.storage.init(x), units, self._blank(x), reach, 0 * one(), one())

    def begin(self, x: Array) -> tuple[Pending, Proposal]:
        zero, no, blank = jnp.zeros((), x.dtype), jnp.bool(False), self._blank(x)
        search = Search(blank, Model(*[zero] * 5), zero, jnp.int32(0), blank.y, zero, no)
        return Pending(search, blank.y, blank.y + 1), Proposal(Ray.nowhere(x), zero)

    def completed(self, pending: Pending, old: Point, new: Point, probing: Any) -> Point:
        multipliers = where(probing, old.constraints.multipliers, pending.multipliers)
        found = new.constraints._replace(multipliers=multipliers, units=pending.units)
        return new._replace(constraints=found)

    def judge(self, memory: Memory, pending: Pending, attempt: Attempt) -> tuple[Any, Array, Array]:
        old, new = _both_ends(memory, attempt)
        rise = where(attempt.finite, attempt.along.change / memory.units.value, jnp.nan)
        given = pending.search, old, memory.variables, new, rise, attempt.eps[0]
        search, acceptable = searches.judge(*given)
        return pending._replace(search=search), acceptable, search.failed

    def advance(
        self, objective: Any, memory: Memory, pending: Pending, now: Transition, restart: Any
    ) -> tuple[Memory, Pending, Proposal]:
        unchanged = memory, pending, now.attempt.followed._replace(given_up=None)
        advanced = lambda: self._advanced(memory, pending.search, now, restart)
        return control.cond(now.attempt.running & ~restart.waits, advanced, lambda: unchanged)

    def inverse_times(self, memory: Memory, vector: Array) -> Array:
        size, free = memory.units.x, jnp.ones(vector.shape, bool)
        root = self.storage.root(memory.estimate, jnp.zeros_like(vector), free)
        return size * root.transposed(root.of_rows((size * vector)[None])[0]) / memory.units.value

    def _advanced(
        self, memory: Memory, search: Search, now: Transition, restart: Restart
    ) -> tuple[Memory, Pending, Proposal]:
        attempt, space, (eps, x_eps) = now.attempt, feasible_of(now.attempt), now.attempt.eps
        taken = now.moved & attempt.own
        memory = select(taken, self._learnt(memory, search, attempt), memory)
        memory, request = self._restarted(memory, search, now, restart, taken & ~search.forced)
        at, (recentres, mu, cold) = Scaled.of(space, now.point, memory.units), request
        x, centred = barrier.centred(at, memory.variables.y, mu, cold, x_eps)
        variables = select(recentres, centred, memory.variables)
        retries = search.forced & ~now.accepted & ~recentres
        search = select(recentres | now.accepted, search.anew(), search)
        pushes = retries | recentres & jnp.any(x != at.x)

        hessian = newton.Hessian(self.storage, memory.estimate)
        found = newton.solve(hessian, at, variables, search.curvature, memory.ceiling, eps)
        dBd = hessian.along(found.step.z[: x.size])
        model = searches.modelled(at, variables, found, dBd, memory.penalty, eps)
        proposed, direction = searches.propose(search._replace(model=model), at, variables, found)
        search = select(pushes, search._replace(trial=variables, forced=pushes), proposed)
        push = where(retries, attempt.followed.ray.direction, (x - at.x) * memory.units.x)
        direction = where(pushes, push, direction * memory.units.x)

        limits = jnp.finfo(x.dtype)
        gain = clip((model.gain - eps**2) * memory.units.value, limits.tiny, limits.max)
        gain = where(pushes | barrier.is_landing(at, variables), limits.max, gain)
        ray = Ray(direction, where(jnp.isfinite(direction).all(), -gain, jnp.nan))
        multipliers = barrier.multipliers(at, search.trial, memory.units)
        pending = Pending(search, multipliers, memory.units.constraints)
        return memory._replace(variables=variables), pending, Proposal(ray, search.length)

    def _learnt(self, memory: Memory, search: Search, attempt: Attempt) -> Memory:
        """After a trial that was accepted."""
        (old, new), x_eps = _both_ends(memory, attempt), attempt.eps[1]
        variables = barrier.arrived(old, memory.variables, new, search.trial, memory.reach)
        s, y = new.x - old.x, variables.y
        change = (new.lagrangian_gradient(y) - old.lagrangian_gradient(y))[: s.size]
        change = where(variables.held.any(0)[: s.size] & (s == 0), 0, change)
        informative = ~search.forced & jnp.any(jnp.abs(s) > 64 * x_eps * jnp.abs(new.x))
        updated = self.storage.update(memory.estimate, s, change)
        return memory._replace(
            estimate=select(informative, updated, memory.estimate),
            variables=variables,
            penalty=where(search.forced, memory.penalty, search.model.penalty),
        )

    def _restarted(
        self, memory: Memory, search: Search, now: Transition, restart: Restart, stepped: Array
    ) -> tuple[Memory, tuple[Array, Array, Array]]:
        """The memory; and whether to go back to the central path, for which mu, and if cold.

        That happens at the start, with new units, and when a bound has been held in error.
        """
        space, point = feasible_of(now.attempt), now.point
        first, eps = now.attempt.first, now.attempt.eps[0]
        at, old = Scaled.of(space, point, memory.units), memory.units
        curvature = self.storage.diagonal(memory.estimate)
        gains = barrier.gains_of_release(at, memory.variables, curvature)
        wrong = stepped & (gains > _CLEAR_GAIN * (search.model.gain + eps**2))

        outgrown = stepped & (max_norm(at.x) > _MOST_GROWTH)
        afresh = where(first, jnp.logical_not(self.warm), restart.now | outgrown)
        units = select(first, Units.at_start(space, point), old.renewed(space, point))
        units = select(afresh, units, old)
        gain = where(outgrown, search.model.gain * (old.value / units.value), jnp.max(gains))
        gain = where(restart.now, restart.gain / units.value, gain)
        mu = jnp.fmin(_SHARE_OF_GAIN * gain / gains.size, _COLD_MU)
        mu = where(first, where(afresh, jnp.full_like(mu, _COLD_MU), _WARM_MU), mu)
        cold = afresh & (mu >= _COLD_MU)

        y = memory.variables.y * (old.value / units.value) * (units.constraints / old.constraints)
        shorter = _SHORTER_REACH * memory.reach
        of_others = jnp.maximum(shorter, jnp.minimum(memory.reach, eps))
        reach = where(wrong, shorter, where(wrong.any(), of_others, memory.reach))
        higher = jnp.minimum(_HIGHER_CEILING * memory.ceiling, 1 / eps)
        memory = Memory(
            estimate=select(afresh, self.storage.init(point.x), memory.estimate),
            units=units,
            variables=memory.variables._replace(y=where(cold, 0, y)),
            reach=where(first, eps**_REACH, reach),
            penalty=where(afresh | first, 0, memory.penalty),
            ceiling=where(first, eps**_CEILING, where(restart.violated, higher, memory.ceiling)),
        )
        return memory, (first | afresh | wrong.any(), jnp.maximum(mu, eps**2), cold)

    def _blank(self, x: Array) -> Variables:
        zeros, shape = jnp.zeros(self.count, x.dtype), (2, x.size + self.count)
        return Variables(zeros, zeros, jnp.zeros(shape, x.dtype), jnp.zeros(shape, bool))


def feasible_of(attempt: Attempt) -> Feasible:
    assert isinstance(attempt.space, Feasible)
    return attempt.space


def _both_ends(memory: Memory, attempt: Attempt) -> tuple[Scaled, Scaled]:
    scaled = lambda point: Scaled.of(feasible_of(attempt), point, memory.units)
    return scaled(attempt.old), scaled(attempt.point)
