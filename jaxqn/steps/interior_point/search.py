"""The line search on a merit function: the barrier's value, plus a penalty on |c - s|.

A step that fails only because the constraints curve is tried again along a parabola that follows
them: the second-order correction of Nocedal and Wright (2006, section 15.6).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, select, where
from jaxqn.linalg.products import dot, matvec, max_norm, norm
from jaxqn.search.base import MAX_TRIALS
from jaxqn.steps.interior_point.barrier import Scaled, Variables, inwards
from jaxqn.steps.interior_point.newton import Newton, longest

_TO_BOUNDARY = 0.995  # the fraction-to-the-boundary rule, for the gaps and for the duals
_LONGEST = 10  # step, in units of x or times its size
_DECREASE = 1e-4  # Armijo's constant
_NOISE = 10  # times the rounding of the merit function
_PENALTY_MARGIN = 1.05  # times |y|, since the penalty is exact only above that norm
_PENALTY_DECAY = 0.5  # a step, so that one large estimate of y does not shorten all later steps
_LONGEST_BEND = 0.5  # times the step: a longer correction is not of second order, and is left out
_CONTRACTION = 0.1  # a correction is itself corrected while its error shrinks by this factor


class Model(NamedTuple):
    """The merit function of one search, and what Newton's step predicts of it."""

    mu: Array
    penalty: Array
    slope: Array
    gain: Array  # what is left to gain, the barrier's share included
    landing: Array  # the most that going onto the held bounds may cost


class Search(NamedTuple):
    """The pending trial."""

    trial: Variables
    model: Model
    length: Array
    rejections: Array
    curvature: Array  # of the constraints along the step, as rejected trials have shown it
    # If this trial repeats the last with that curvature: how far the last was off. Else inf.
    missed: Array
    forced: Array  # the trial moves x off its bounds, and is taken whatever its merit

    @property
    def failed(self) -> Array:
        return self.rejections >= MAX_TRIALS

    def anew(self) -> "Search":
        """For a new direction."""
        return self._replace(
            length=jnp.ones_like(self.length),
            rejections=jnp.int32(0),
            curvature=jnp.zeros_like(self.curvature),
            missed=jnp.full_like(self.missed, jnp.inf),
            forced=jnp.bool(False),
        )


def modelled(
    at: Scaled, variables: Variables, newton: Newton, dBd: Array, penalty: Array, eps: float
) -> Model:
    """The penalty is raised until the step descends, and else falls towards |y|."""
    (dz, dy, _), n, has_barrier = newton.step, at.x.size, at.has_barrier(variables)
    gaps, residual = at.gaps(variables.slack), at.values - variables.slack
    slope = dot(at.gradient, dz[:n]) - newton.mu * jnp.sum(
        where(has_barrier, inwards(dz) / gaps, 0)
    )
    removed = norm(residual) - norm(residual + matvec(at.jacobian, dz[:n]) - dz[n:])
    needed = where(removed > norm(at.rounding(eps)), (slope + dBd / 2) / (0.9 * removed), 0)
    needed = jnp.minimum(needed, 10 * newton.largest_multiplier)
    by_multipliers = _PENALTY_MARGIN * norm(variables.y + dy)
    penalty = jnp.maximum(jnp.maximum(needed, by_multipliers), _PENALTY_DECAY * penalty)
    real = jnp.maximum(removed - norm(at.rounding(eps)), 0)
    gain = dBd + penalty * real + jnp.sum(where(has_barrier, gaps * variables.duals, 0))
    costs = jnp.abs(at.lagrangian_gradient(variables.y) * dz)
    landing = jnp.sum(where(variables.held.any(0), costs, 0))
    return Model(newton.mu, penalty, slope - penalty * removed, gain, landing)


def propose(
    search: Search, at: Scaled, variables: Variables, newton: Newton
) -> tuple[Search, Array]:
    """The search with its next trial, and the direction in x that leads there."""
    step, n, has_barrier = newton.step, at.x.size, at.has_barrier(variables)
    gaps, size = at.gaps(variables.slack), max_norm(step.z[:n])
    first = longest(gaps, inwards(step.z), has_barrier, _TO_BOUNDARY)
    first = jnp.minimum(first, _LONGEST * jnp.maximum(1, max_norm(at.x)) / size)
    length = jnp.minimum(search.length, first)

    bend = length * newton.bend
    inside = jnp.all(~has_barrier | (gaps + length * inwards(step.z + bend) > 0))
    bends = inside & (norm(bend[:n]) <= _LONGEST_BEND * norm(step.z[:n]))
    length = where((search.missed < jnp.inf) & ~bends, length / 2, length)
    # A held entry is to end exactly on its bound. So it aims beyond, and is clipped.
    held, beyond = variables.held.any(0), 1 + 4 * jnp.finfo(length.dtype).eps
    direction = where(held, beyond * step.z, step.z + where(bends, bend, 0))

    of_duals = longest(variables.duals, step.duals, has_barrier, _TO_BOUNDARY)
    trial = variables._replace(
        slack=clip(variables.slack + length * direction[n:], *at.bounds[:, n:]),
        y=variables.y + jnp.maximum(length, jnp.minimum(of_duals, first)) * step.y,
        duals=variables.duals + of_duals * step.duals,
    )
    curvature = where(bends, search.curvature, 0)
    return search._replace(trial=trial, length=length, curvature=curvature), direction[:n]


def judge(
    search: Search, old: Scaled, before: Variables, new: Scaled, rise: Array, eps: float
) -> tuple[Search, Array]:
    """`rise` is the change in the objective, or NaN if the trial is of no use."""
    (mu, penalty, slope, _, landing), length, trial = search.model, search.length, search.trial
    has_barrier, gaps, s = old.has_barrier(before), old.gaps(before.slack), new.x - old.x

    def change_with(slack: Array, values: Array) -> Array:
        ratios = where(has_barrier, jnp.maximum(new.gaps(slack) / gaps, eps), 1)
        of_violation = norm(values - slack) - old.violation(before.slack)
        return rise - mu * jnp.sum(jnp.log(ratios)) + penalty * of_violation

    # A slack takes the value of its constraint if that leaves it room enough.
    n, room = s.size, jnp.minimum(new.gaps(trial.slack), mu / penalty)
    follows = jnp.all(new.gaps(new.values) >= room, axis=0) & ~trial.held.any(0)
    reset = where(follows[n:], new.values, trial.slack)
    plain, with_reset = change_with(trial.slack, new.values), change_with(reset, new.values)
    better = (with_reset < plain) | search.forced
    change, slack = where(better, with_reset, plain), where(better, reset, trial.slack)

    # Going onto a bound whose multiplier has the wrong sign is uphill, and must be allowed.
    allowed = length * jnp.maximum(_DECREASE * slope, 2 * jnp.minimum(slope, landing))
    allowed += _NOISE * old.merit_rounding(eps, penalty)
    # The values cannot judge a step so short that it changes them only to second order.
    is_tiny = jnp.all(jnp.abs(s) <= eps**0.5 * length * jnp.abs(old.x)) & (search.rejections == 0)
    usable = jnp.isfinite(rise)
    acceptable = usable & ((change <= allowed) | is_tiny | search.forced)

    expected = old.values + matvec(old.jacobian, s) + length * length * search.curvature
    error = where(usable, new.values - expected, 0)
    corrected, missed = change_with(trial.slack, expected) + dot(trial.y, error), norm(error)
    repeats = (corrected <= allowed) & (missed < _CONTRACTION * search.missed)
    cut = where(usable, -slope * length / (2 * (change - slope * length)), 0)
    rejected = search._replace(
        length=where(repeats, length, length * jnp.fmin(jnp.fmax(cut, 0.1), 0.5)),
        rejections=search.rejections + 1,
        curvature=search.curvature + where(repeats, error / length / length, 0),
        missed=where(repeats, missed, jnp.inf),
    )
    accepted = search._replace(trial=trial._replace(slack=slack))
    return select(acceptable, accepted, rejected), acceptable
