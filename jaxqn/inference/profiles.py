"""Profile intervals: how far each parameter can go, with the others refitted.

They are those of MINOS (James and Roos, 1975).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays import control
from jaxqn.arrays.ops import select
from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.execution import opaque, python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.route import Route
from jaxqn.execution.task import Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.inference import likelihood
from jaxqn.inference.profile_end import Bracket, End
from jaxqn.linalg.products import vecmat
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.constraints import constrained, evaluate
from jaxqn.problem.objective import Objective, Point
from jaxqn.solve import options, phases
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Feasible, Limits
from jaxqn.steps.base import Step
from jaxqn.tracing.programs import Traced

# Up to this many parameters, Python takes all the refits sooner than one program of them compiles.
_MOST_DRIVEN = 32


@in_any_context()
def profile_intervals(
    fun: Callable[..., Array],
    x: PyTree,
    args: Any = (),
    level: float = 0.95,
    lower: Any = None,
    upper: Any = None,
    *,
    fixed: Any = None,
    constraints: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """The lower and upper ends of the profile-likelihood intervals, each shaped like `x`.

    `fun(x, *args)` is a negative log-likelihood, and `x` its minimum. At each end, with all other
    parameters refitted, the value has risen by half of χ²'s quantile. An end is the bound, or the
    edge of what the `constraints` allow, if that comes first. It is infinite on a side that never
    closes, and NaN if a refit fails or finds a value below that at `x`. It has no derivative.

    >>> fun = lambda rate: rate - 3 * jnp.log(rate)  # three counts
    >>> low, high = jaxqn.profile_intervals(fun, 3.0, lower=0)
    >>> print(f"{low:.2f} {high:.2f}")
    0.75 7.78
    """
    rise = likelihood.quantile(level, None) ** 2 / 2
    layout = likelihood.real_layout(x := intake.start(x, "x"))
    objective = constrained(likelihood.total_of(fun, layout, args), constraints, layout, args)
    bounds = {"lower": lower, "upper": upper, "fixed": fixed}
    space = likelihood.space_of(layout, Limits.of(objective, constraints), None, bounds)
    return of_likelihood(objective, layout, space, x, rise)


def of_likelihood(
    objective: Objective, layout: Layout, space: Space, x: PyTree, rise: Any
) -> tuple[PyTree, PyTree]:
    solver = refitting_solver(layout, objective.precision(layout), None, space)
    if not is_driven(objective, solver, (x, rise)):
        return objective.jit(_of_likelihood)(solver, x, rise)
    with python_loop.driver(objective, solver, x, stoppable=False) as driver:
        objective, vector = jax.device_put(objective), layout.flatten(x, np)
        at = lambda x: jax.tree.map(
            lambda rows: rows[0], driver.evaluations(objective, Step(), [x])
        )

        def refit(task: Task) -> Run:
            run = phases.begin(driver, task._replace(objective=objective))
            return driver.finish(task.solver, run)

        refits = Refits(refit, lambda x: at(x).gradient)
        return intervals_by(driver, refits, solver, vector, at(vector).value, rise)


def is_driven(objective: Traced, solver: Solver, inputs: PyTree) -> bool:
    """Whether Python is to take the refits, so that a new model compiles only itself."""
    few, given = solver.layout.size <= _MOST_DRIVEN, (objective, solver, inputs)
    few &= not isinstance(solver.space, Feasible)
    return few and python_loop.is_eager(given) and python_loop.can_be_apart(*given)


def refitting_solver(layout: Layout, eps: float, method: Any, space: Space) -> Solver:
    """The `method` is for a space without constraints."""
    if isinstance(space, Feasible):
        limits, count = space.limits, space.limits.form.size
        open_ = Limits([-np.inf], [np.inf], Layout.of(np.zeros(count, limits.form.dtype)))
        solver = options.build(layout, eps, constraints=open_).solver
    else:
        solver = options.build(layout, eps, method=method, lower=-np.inf).solver
    return dataclasses.replace(solver, space=space)


def _of_likelihood(objective: Objective, solver: Solver, x: PyTree, rise: Array) -> tuple:
    objective, solver, x = lax.stop_gradient((objective, solver, solver.layout.flatten(x)))
    objective.expose_errors(x)
    return opaque.call(intervals, objective, solver, x, objective.evaluate(x).value, rise)


def intervals(
    objective: Any, solver: Solver, x: Array, least: Array, rise: Array
) -> tuple[PyTree, PyTree]:
    """As one program, in which the refits of all ends are a batch."""
    gradient = objective.gradient(x)

    def sought(own: Array, side: Array) -> Array:
        end = End(solver, x, least, jnp.asarray(rise, x.dtype), own, side)

        def step(bracket: Bracket) -> Bracket:
            run = solve_one(end.refit(bracket)._replace(objective=objective), bracket.running)
            after = end.after(bracket, run, _lagrangian_gradient(objective, run.point))
            return select(bracket.running, after, bracket)

        bracket = end.begin(gradient, objective.gradient(end.near()))
        return end.place(control.while_loop(lambda bracket: bracket.running, step, bracket).end)

    low, high = jax.vmap(sought)(*_all_ends(x, jnp)).reshape(2, x.size)
    return solver.layout.unflatten(low), solver.layout.unflatten(high)


def _lagrangian_gradient(objective: Any, point: Point) -> Array:
    """The point's own lacks the entries of the fixed variables."""
    if point.constraints is None:
        return objective.gradient(point.x)
    whole = evaluate(objective, point.x, differentiable=True)
    return whole.gradient - vecmat(point.constraints.multipliers, whole.constraints.jacobian)


class Refits(NamedTuple):
    """What `intervals_by` needs of the objective."""

    run: Callable[[Task], Run]  # the finished run of a task that lacks only the objective
    gradient: Callable[[Array], Array]


def intervals_by(
    route: Route, refits: Refits, solver: Solver, x: Any, least: Any, rise: Any
) -> tuple[PyTree, PyTree]:
    """`intervals`, from Python, which seeks one end after another."""
    call, gradient = route.call_for_host, refits.gradient(x)
    least, rise = (np.asarray(each, x.dtype) for each in (least, rise))

    def sought(own: Any, side: Any) -> Array:
        end = End(solver.flat, x, least, rise, own, side)
        bracket = call(End.begin, end, gradient, refits.gradient(call(End.near, end)))
        while bracket.running:
            run = refits.run(call(End.refit, end, bracket))
            ended = Run(run.point, None, run.nit, run.nfev, run.status, None, None)
            bracket = call(End.after, end, bracket, ended, refits.gradient(run.point.x))
        return call(End.place, end, bracket.end)

    low, high = np.reshape(list(map(sought, *_all_ends(x, np))), (2, x.size))
    return jax.device_put((solver.layout.unflatten(low), solver.layout.unflatten(high)))


def _all_ends(x: Any, xp: Any) -> tuple[Any, Any]:
    """The parameter and the side of each, as arrays of NumPy or JAX."""
    return xp.tile(xp.eye(x.size, dtype=bool), (2, 1)), np.repeat([-1, 1], x.size).astype(x.dtype)
