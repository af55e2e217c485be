"""`root`: check the call, then hand over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake, labels
from jaxqn.derivatives import implicit, roots
from jaxqn.execution import opaque, python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.debugging import nans_located
from jaxqn.execution.inline import Inline
from jaxqn.execution.route import Route, silent
from jaxqn.execution.task import Setup, Task
from jaxqn.fitting.least_squares import parameters
from jaxqn.fitting.problem import Problem
from jaxqn.loop.state import Run
from jaxqn.problem.matrix_free import MatrixFree
from jaxqn.problem.residuals import Residuals
from jaxqn.report.results import Result, assemble, in_layout
from jaxqn.solve import options as solve_options
from jaxqn.solve import root_search
from jaxqn.solve.minimize import is_eager
from jaxqn.status import Status
from jaxqn.steps.linear_solvers import Cholesky

_BY_NOISE = "Leave it out: a success is zero to within the rounding of `fun`"
_OF_LEAST_SQUARES = "`least_squares` takes it"
_REFUSED = {
    "starts": "Use `least_squares`, or `jax.vmap` over `x0`",
    "gtol": _BY_NOISE,
    "tol": _BY_NOISE,
    "method": "Leave it out: the method is chosen by the size of the problem",
    "jac": "Leave it out: JAX differentiates `fun`",
    "fixed": "Pass what is known through `args`",
    "manifold": _OF_LEAST_SQUARES,
    "constraints": _OF_LEAST_SQUARES,
    "warm_start": "Start from the earlier result's `x`",
}


@labels.with_named_start("x0")
@in_any_context("x0")
def root(fun: Callable[..., PyTree], x0: PyTree, args: Any = (), **options: Any) -> Result:
    """Solve `fun(x, *args) = 0`, for as many equations as unknowns.

    It succeeds only if each equation is zero to within its own rounding noise, whatever its units.
    Where it stalls short of that, the status is NOT_A_ROOT. It works under `jit` and `vmap`, and
    under `grad` the root is differentiated implicitly. `result.fun` is the sum of the squares.

    Args:
        fun: Returns any pytree of real or complex arrays.
        x0: Any pytree of numbers and arrays. A plain list of numbers becomes an array.
        **options: `lower`, `upper`, `maxiter`, `maxfun`, `history`, `callback`, `progress` and
            `lanes`, as in `minimize`. A history and a callback see a weighted sum of squares.

    >>> kepler = lambda angle, mean: angle - 0.5 * jnp.sin(angle) - mean
    >>> print(f"{jaxqn.root(kepler, 0.0, (1.0,)).x:.4f}")
    1.4987
    >>> jaxqn.Status(int(jaxqn.root(lambda x: x**2 + 1, 3.0).status)).name
    'NOT_A_ROOT'
    """
    for name in _REFUSED.keys() & options.keys():
        raise TypeError(f"`root` cannot take `{name}`. {_REFUSED[name]}.")
    progress, x0 = options.pop("progress", False), intake.start(parameters(x0, "x0"))
    problem = Problem.of_equations(fun, x0, args)
    _, setup, x0 = call = solve_options.prepare(lambda *_: problem, x0, (), gtol=0.0, **options)
    termination = dataclasses.replace(setup.solver.termination, restarts=False)  # type: ignore[call-arg]
    setup = setup._replace(solver=dataclasses.replace(setup.solver, termination=termination))
    with nans_located(problem, setup.solver, x0):
        # `debug_nans` would object to the state between two rounds, which one program hides.
        if not is_eager(call, progress) or jax.debug_nans.value:
            problem = problem if setup.solver.callback is None else problem.owned_by(fun)
            return problem.jit(_whole)(setup, x0)
        few = setup.solver.layout.size < root_search.FEWEST_FOR_BROYDEN
        with python_loop.driver(problem, setup.solver, call, progress, apart=few) as driver:
            flat, x = driver.flattened(setup, x0)
            task = driver.task(problem.residuals_by(driver, silent(flat).solver, x), flat, x)
            run = _evaluated(driver, task, root_search.find(driver, task))
            return in_layout(driver.call(assemble, task.solver, run), setup.solver.layout)


def _whole(problem: Problem, setup: Setup, x0: PyTree) -> Result:
    task = Task.of(problem.residuals(setup.solver, x0), setup, x0)
    found = lambda task: _evaluated(Inline(), task, root_search.find(Inline(), task))
    residuals, run = task.objective, opaque.call(found, lax.stop_gradient(task))
    if isinstance(residuals, MatrixFree) and not residuals.may_factorise:
        return assemble(task.solver, implicit.solve(task._replace(earlier=run), _earlier))
    residuals.expose_errors(run.point.x)
    x = roots.following(residuals, run.point.x, run.status == Status.CONVERGED)
    return assemble(task.solver, run._replace(point=run.point._replace(x=x)))


def _earlier(task: Task) -> Run:
    assert task.earlier is not None
    return task.earlier


def _evaluated(route: Route, task: Task, run: Run) -> Run:
    """With the value, the gradient and the curvature of the sum of squares without weights."""
    if isinstance(task.objective, MatrixFree):
        point = route.with_program(MatrixFree.evaluate, task.objective, run.point.x)
        return run._replace(point=point, curvature=jnp.ones_like(point.x))
    point, matrix = route.with_jacobian(_linearized, task.objective.unpatched(), run.point.x)
    return run._replace(point=point, curvature=matrix)


def _linearized(residuals: Residuals, x: Any) -> Any:
    return residuals.linearize(x, Cholesky().model)
