"""Derivatives of the solution, by the implicit function theorem (Blondel et al., 2021).

At a solution the gradient along the space is zero, and stays zero as the data changes. One solve
with the true Hessian turns that into the change of x; the iterations are never differentiated.
Where it does not hold, as after a failure or on a kink, the derivative is NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.trees import separate
from jaxqn.derivatives import kkt, system
from jaxqn.derivatives.neighbourhood import Neighbourhood
from jaxqn.derivatives.validity import only_if
from jaxqn.execution.tangents import for_rule, is_varied, zero_like
from jaxqn.execution.task import Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.linalg.products import dot, unrounded_products
from jaxqn.loop.state import Run
from jaxqn.problem.objective import Point
from jaxqn.status import Status
from jaxqn.tracing import autodiff_modes

Route = Callable[[Task], Run]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve(task: Task, route: Route = solve_one) -> Run:
    run = route(task)
    task.objective.expose_errors(run.point.x)
    return task.objective.program.coupling.on_each(run)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(route: Route, primals: tuple[Task], tangents: tuple[Task]) -> tuple[Run, Run]:
    (task,), (change,) = primals, tangents
    coupling = task.objective.program.coupling
    return for_rule(*coupling.in_scope(lambda: _with_tangent(route, task, change)))


@unrounded_products()
def _with_tangent(route: Route, task: Task, change: Task) -> tuple[Run, Run]:
    run = solve(task, route)
    inputs = lambda task: (task.objective, task.solver.space, task.x)
    varied = [is_varied(leaf) for leaf in jax.tree.leaves(inputs(change))]
    if not any(varied):
        return run, jax.tree.map(zero_like, run)
    (data, parts), (changes, _) = separate(inputs(task), varied), separate(inputs(change), varied)

    x, zero = run.point.x, jnp.zeros_like(run.point.x)
    near = lambda data: Neighbourhood(*parts(data)[:2], run.point, task.solver.eps)
    located = lambda offset, data: near(data).space.locate(run.point, offset)
    solved = run.status == Status.CONVERGED
    solved = solved if run.on_kink is None else solved & ~run.on_kink
    if run.point.constraints is not None:
        problem = lambda data: parts(data)[:2]
        point = kkt.tangent(problem, data, changes, run.point, solved, task.solver.eps)
        return run, jax.tree.map(zero_like, run)._replace(point=point)
    given = lambda valid, derivative: only_if(valid, derivative, changes, like=solved)

    def value(data: list[Array]) -> Array:
        # The value is stationary in x, so it needs no solve, and no Hessian either.
        (objective, space, _), place = parts(data), located(zero, data)
        return objective.value(x).astype(x.dtype) + dot(gradient, place) + space.penalty(place)

    # What is not a number that varies, such as a count or a key in the aux, has no derivative.
    tangent = jax.tree.map(zero_like, run.point)
    smooth = lambda point: separate(point[2:], map(is_varied, jax.tree.leaves(tangent[2:])))

    def others(inputs: tuple[Array, list[Array]]) -> list[Array]:
        objective, space, _ = parts(inputs[1])
        return smooth(space.adapt(objective.point(located(*inputs))))[0]

    gradient, unknown = task.objective.gradient(x), jnp.bool(False)
    of_value = autodiff_modes.linearized(value, data)
    by_value = given(solved, of_value) if of_value else given(unknown, lambda _: tangent.value)
    by_x, by_others = given(unknown, lambda _: (zero, smooth(tangent)[0]))

    second = autodiff_modes.has_jacobian(near(data).gradient, zero)
    gradient_change = second and autodiff_modes.linearized(
        lambda data: near(data).gradient(zero), data
    )
    if gradient_change:
        offset_by, usable = system.response(near(data), gradient_change, data, task.solver, run)
        of_others = autodiff_modes.linearized(others, (zero, data))

        def moved(changes: list[Array]) -> tuple[Array, list[Array] | None]:
            offset = offset_by(changes)
            shift = jax.jvp(located, (zero, data), (offset, changes))[1]
            return shift, of_others and of_others((offset, changes))

        by_x, known = given(solved & usable, moved)
        by_others = known or by_others
    point = Point(by_x, by_value, *smooth(tangent)[1](by_others))
    return run, jax.tree.map(zero_like, run)._replace(point=point)
