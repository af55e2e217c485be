"""Conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import select, where
from jaxqn.linalg.products import dot

Operator = Callable[[Array], Array]


class Outcome(NamedTuple):
    x: Array
    residual: Array
    met: Array  # the residual is within the tolerance
    curvature: Array  # along the last direction, for a length of one


class _State(NamedTuple):
    now: Outcome
    best: Outcome
    direction: Array
    change: Array  # of the residual in the last step
    product: Array
    steps: Array


def solve(
    operator: Operator,
    b: Array,
    tolerance: Any,
    least: Any,
    most_steps: Any,
    precondition: Operator = lambda vector: vector,
) -> Outcome:
    """Until the residual is `tolerance` times x and b, or a curvature is no more than `least`.

    The operator need not be definite, and the iterate of least residual is kept. Its entries, and
    those of b, should be of order one at most.
    """
    length = lambda vector: jnp.sqrt(dot(vector, vector))
    size, zeros = length(b), jnp.zeros_like(b)

    def step(state: _State) -> _State:
        x, residual, *_ = state.now
        image = precondition(residual)
        # The form of Polak and Ribière (1969) tolerates a preconditioner in lower precision.
        direction = image + dot(image, state.change) / state.product * state.direction
        applied, product = operator(direction), dot(image, residual)
        dAd = dot(direction, applied)
        curvature = dAd / where(dAd == 0, 1, dot(direction, direction))
        step = where(curvature > least, product / where(curvature > least, dAd, 1), 0)
        x, residual = x + step * direction, residual - step * applied
        now = Outcome(x, residual, length(residual) <= tolerance * (length(x) + size), curvature)
        best = select(now.met | (length(residual) < length(state.best.residual)), now, state.best)
        return _State(now, best, direction, -step * applied, product, state.steps + 1)

    def going(state: _State) -> Array:
        sound = (state.now.curvature > least) & (state.product > 0)
        return ~state.now.met & sound & (state.steps < most_steps)

    start = Outcome(zeros, b, size == 0, jnp.full_like(size, jnp.inf))
    end = control.while_loop(
        going, step, _State(start, start, zeros, zeros, size + 1, jnp.int32(0))
    )
    return end.best._replace(curvature=end.now.curvature)


def truncated(operator: Operator, b: Array, residual: Any, most_steps: int) -> tuple[Array, Array]:
    """For a semidefinite operator: the last iterate, and whether it has reached that residual.

    The last is the lowest on the quadratic, which makes it the best step of a descent.
    """

    def step(state: tuple) -> tuple:
        x, rest, direction, square, steps = state
        applied = operator(direction)
        curvature = dot(direction, applied)
        length = where(curvature > 0, square / curvature, 0)
        steps = where(curvature > 0, steps, most_steps)
        x, rest = x + length * direction, rest - length * applied
        return x, rest, rest + dot(rest, rest) / square * direction, dot(rest, rest), steps + 1

    going = lambda state: (state[3] > residual**2) & (state[4] < most_steps)
    start = jnp.zeros_like(b), b, b, dot(b, b), jnp.int32(0)
    x, _, _, square, _ = control.while_loop(going, step, start)
    return x, square <= residual**2
