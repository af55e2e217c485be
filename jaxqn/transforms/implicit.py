"""Derivatives of the solution, by the implicit function theorem.

At a solution the gradient along the space is zero, and stays zero as the data changes. One solve
with the true Hessian turns that into the change of x; the iterations are never differentiated.
Where it does not hold, after a failure or at a singular Hessian, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, separate
from jaxqn.loop.state import Run
from jaxqn.loop.task import Task
from jaxqn.problem.objective import Point
from jaxqn.status import Status
from jaxqn.transforms import hessians
from jaxqn.transforms.vmap_rule import solve_one

Route = Callable[[Task], Run]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve(task: Task, route: Route = solve_one) -> Run:
    return route(task)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(route: Route, primals: tuple[Task], tangents: tuple[Task]) -> tuple[Run, Run]:
    (task,), (change,) = primals, tangents
    run = solve(task, route)
    inputs = lambda task: (task.objective, task.solver.space, task.x)
    varied = [_is_varied(leaf) for leaf in jax.tree.leaves(inputs(change))]
    if not any(varied):
        return run, jax.tree.map(_zero_tangent, run)
    (data, parts), (changes, _) = separate(inputs(task), varied), separate(inputs(change), varied)

    def point(offset: Array, data: list[Array]) -> Point:
        objective, space, _ = parts(data)
        return space.adapt(objective.evaluate(space.locate(run.point, offset)))

    def gradient(data: list[Array]) -> Array:
        return hessians.Neighbourhood(*parts(data)[:2], run.point).gradient(zero)

    zero = jnp.zeros_like(run.point.x)
    solve_with, regular = hessians.inverse(hessians.Neighbourhood(*parts(data)[:2], run.point))
    solved = run.status == Status.CONVERGED

    def only_if(valid: Array, derivative: Callable[[list[Array]], PyTree]) -> PyTree:
        """`derivative(changes)`, or else NaN, without leaking NaN into shared data's cotangent."""
        poison = sum(jnp.sum(_poison(~valid, leaf.real)) for leaf in changes)

        def finish(leaf: Array) -> Array:
            if not _is_varied(leaf):
                return leaf
            spread = jnp.broadcast_to(poison, leaf.shape).astype(leaf.real.dtype)
            return where(valid, leaf, 0) + _poison(~valid, spread)

        return jax.tree.map(finish, derivative([where(valid, leaf, 0) for leaf in changes]))

    def moved(changes: list[Array]) -> Point:
        _, push = jax.jvp(gradient, (data,), (changes,))
        return jax.jvp(point, (zero, data), (solve_with(-push), changes))[1]

    def value(changes: list[Array]) -> Array:
        # The value is stationary in x, so it needs no solve, and no regular Hessian either.
        return jax.jvp(lambda data: point(zero, data).value, (data,), (changes,))[1]

    tangent = only_if(solved & regular, moved)._replace(value=only_if(solved, value))
    return run, jax.tree.map(_zero_tangent, run)._replace(point=tangent)


def _is_varied(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _poison(invalid: Array, tangent: Array) -> Array:
    """NaN if `invalid`, else 0; but zero stays zero, in forward and in reverse mode.

    A product with NaN would also turn the zero cotangent of a masked-out problem into NaN.
    """
    spoil = lambda _, b: where(b == 0, b, jnp.nan)
    spoilt = lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)
    return where(invalid, spoilt, 0)
