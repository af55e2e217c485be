"""`minimize`: check the call, then hand over."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqn.arrays.trees import PyTree
from jaxqn.data import labels
from jaxqn.data.layout import Layout
from jaxqn.execution import python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.debugging import nans_located
from jaxqn.execution.task import Setup, Task
from jaxqn.loop.callbacks import Iterate
from jaxqn.loop.state import Run, Solver, finish
from jaxqn.problem.constraints import constrained
from jaxqn.problem.objective import Jacobian, Objective
from jaxqn.report.results import Result, State, assemble, in_layout
from jaxqn.solve import coupled_axes, options, phases
from jaxqn.solve.methods import Method
from jaxqn.solve.starts import search
from jaxqn.tracing.trace import Source


@labels.with_named_start("x0")
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Method | str | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    fixed: Any = None,
    manifold: PyTree = None,
    constraints: PyTree = None,
    starts: int | PyTree = None,
    gtol: ArrayLike | None = None,
    maxiter: int | Array | None = None,
    maxfun: int | Array | None = None,
    jac: Jacobian = None,
    has_aux: bool = False,
    history: bool | str = False,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    warm_start: Result | State | None = None,
    lanes: int | None = None,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    It works under `jit`. Under `vmap` no problem waits for another. Under `grad` the solution is
    differentiated implicitly, with respect to `args`, closed-over values, bounds and `l1`. Outside
    those, Ctrl-C returns the best point so far, with the status STOPPED.

    Args:
        fun: Returns a real scalar. It is traced at every call, and compiled only if its program
            is new. New data, in `args` or in its closure, compiles nothing.
        x0: Any pytree of numbers and arrays, real or complex. Whole numbers become floats.
        args: Further arguments of `fun`. Arrays, pandas columns and floats reach it as JAX
            arrays, unless it needs their values. Anything else is passed through as it is.
        method: A method object or its name. None is BFGS up to 256 variables, or 9 on a
            manifold, and else L-BFGS.
        lower, upper: Bounds, each a scalar, an array or a pytree prefix of `x0`. None, an
            infinity or a name left out of a dict leaves a side open. `fun` is never evaluated
            outside them.
        fixed: Variables to hold at their values in `x0`: their names, or a pytree prefix of
            booleans. Their entries of `jac` are zero.
        manifold: One of `jaxqn.manifolds`, or a pytree of them shaped like `x0`.
        constraints: A `Constraint`, or a list or a dict of them. They may be violated on the way.
            `method` is then BFGS or L-BFGS, and the projected gradient is the Lagrangian's.
        starts: Search for the best minimum: from this many points, which are `x0` and others
            within the bounds or around it, or from those of a pytree like `x0` with a leading
            axis. The result is the lowest success, or failing that the lowest value.
        gtol: Succeed exactly when max|projected gradient| <= gtol. With None, converge as far as
            the precision allows, whatever the units, and then examine the point: a saddle is left,
            and variables that do not matter are marked in `flat`.
        maxiter: The limit on iterations. None is 200 a variable, within 5,000 to 15,000.
        maxfun: The limit on evaluations, never exceeded. None sets no limit.
        jac: None for `jax.grad`, True if `fun` returns `(value, gradient)`, or a function
            `jac(x, *args)`.
        has_aux: `fun` returns `(value, aux)` in place of its value.
        history: True records each iteration's value, gradient norm, step and evaluations. "x"
            records the iterates too.
        callback: Called with an `Iterate` after each iteration. It stops the run by returning
            True or raising `StopIteration`.
        progress: Show a progress bar. Not under `jit`.
        warm_start: An earlier result, whose curvature this run starts with.
        lanes: Under `vmap`, how many problems advance at once. None suits the device.

    >>> def loss(p, x, y):
    ...     return jnp.sum((p["slope"] * x + p["offset"] - y) ** 2)
    >>> x, y = jnp.arange(4.0), jnp.array([1.0, 3.0, 5.0, 7.0])
    >>> result = jaxqn.minimize(loss, {"slope": 0, "offset": 0}, (x, y))
    >>> print(result.success, result.x["slope"].round(3), result.x["offset"].round(3))
    True 2.0 1.0
    """
    settings = {
        "method": method,
        "lower": lower,
        "upper": upper,
        "fixed": fixed,
        "manifold": manifold,
        "constraints": constraints,
        "starts": starts,
        "gtol": gtol,
        "maxiter": maxiter,
        "maxfun": maxfun,
        "history": history,
        "callback": callback,
        "warm_start": warm_start,
        "lanes": lanes,
    }
    source = Source("fun", fun, may_join=True)

    def pose(layout: Layout, args: Any) -> Objective:
        objective = Objective.of(fun, layout, args, jac, has_aux, source)
        return constrained(objective, constraints, layout, args)

    return solve(fun, pose, x0, args, progress=progress, **settings)


@in_any_context("x0")
def solve(
    fun: Any, pose: options.Pose, x0: PyTree, args: Any, progress: bool = False, **settings: Any
) -> Result:
    """`minimize`, for the objective that `pose` makes of the user's `fun`."""
    objective, setup, x0 = call = options.prepare(pose, x0, args, **settings)
    with nans_located(objective, setup.solver, x0):
        if is_eager(call, progress):
            with python_loop.driver(objective, setup.solver, call, progress) as driver:
                task = driver.task(objective, *driver.flattened(setup, x0))
                run = (phases.begin if task.starts is None else search.driven)(driver, task)
                result = driver.call(_result, task.solver, run)
                return in_layout(result, setup.solver.layout)
        if setup.solver.callback is not None:
            objective = objective.owned_by(fun)
        return objective.jit(run_to_the_end)(setup, x0)


def is_eager(call: PyTree, progress: bool) -> bool:
    """Whether Python can drive the solve."""
    eager = python_loop.is_eager(call)
    if progress and not eager:
        raise ValueError(
            "`progress` needs Python between iterations, so it cannot go under `jit`, `vmap` "
            "or `grad`. Use `callback` there, or `minimize_batch` for a batch."
        )
    return eager


def run_to_the_end(objective: Objective, setup: Setup, x0: PyTree) -> Result:
    task = Task.of(objective, setup, x0)
    return assemble(task.solver, coupled_axes.solve(task))


def _result(solver: Solver, run: Run) -> Result:
    return assemble(solver, finish(solver, run))
