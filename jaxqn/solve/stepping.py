"""The run of `minimize`, an iteration at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays import varying
from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data import precision
from jaxqn.data.layout import Layout
from jaxqn.execution import opaque, python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.task import Setup, Task, advance
from jaxqn.linalg.products import max_norm
from jaxqn.loop.state import Run, Solver, finish, stop_if
from jaxqn.problem.constraints import Constraint, constrained, form_of, listed
from jaxqn.problem.objective import Objective
from jaxqn.report.results import Result, State, assemble
from jaxqn.solve import options, phases
from jaxqn.solve.lost import Lost
from jaxqn.spaces.feasible import Feasible

_AGREEMENT = 1e-3  # between two forms of one gradient, which may round differently


@in_any_context("x0")
def init(fun: Callable[..., Any], x0: PyTree, args: Any = (), **settings: Any) -> State:
    """Evaluate the start and return the state for `step`. It takes the options of `minimize`.

    >>> fun = lambda x: jnp.cosh(x - 2)
    >>> state = jaxqn.init(fun, 0.0, gtol=1e-4)
    >>> while not state.done:
    ...     state = jaxqn.step(fun, state)
    >>> print(jaxqn.result(state).x.round(3))
    2.0
    """
    if settings.get("starts") is not None:
        raise TypeError("A `State` is of one run, so `init` cannot take `starts`. Map it instead.")
    jac, has_aux = settings.pop("jac", None), settings.pop("has_aux", False)
    given = settings.get("constraints")
    kept = jac, has_aux, _functions(given)

    def pose(layout: Layout, args: Any) -> Objective:
        return constrained(Objective.of(fun, layout, args, jac, has_aux), given, layout, args)

    objective, setup, x0 = call = options.prepare(pose, x0, args, **settings)
    if python_loop.is_eager(call):
        with python_loop.driver(objective, setup.solver, call, stoppable=False) as driver:
            task = driver.task(objective, *driver.flattened(setup, x0))
            own: Any = {"layout": setup.solver.layout, "callback": setup.solver.callback}
            solver = dataclasses.replace(task.solver, **own)
            return jax.device_put(State(solver, phases.begin(driver, task, until=0), *kept))
    objective = objective if setup.solver.callback is None else objective.owned_by(fun)
    solver, run = objective.jit(_init)(setup, x0)
    return State(solver, run, *kept)


@in_any_context(like=lambda given: given["state"])
def step(
    fun: Callable[..., Any], state: State, args: Any = (), constraints: PyTree = None
) -> State:
    """Make one accepted iteration, with the `fun` and `args` given to `init`.

    A finished state comes back as it is, so a `lax.scan` may run for too long. Each call traces
    `fun`; in a long Python loop, wrap it in `jax.jit` to spare that. The state holds its
    `constraints`. Pass them again only if it comes from a pickle that could not hold them.

    >>> fun = lambda x: jnp.cosh(x - 2)
    >>> advance = lambda state, _: (jaxqn.step(fun, state), state.fun)
    >>> state, values = jax.lax.scan(advance, jaxqn.init(fun, 0.0), length=50)
    >>> print(state.done, values[-1])
    True 1.0
    """
    _check_state(state)
    if state.run.work is None:
        return _ended(state)
    if not precision.is_available(state):
        raise ValueError(f"`state` is of a run in float64. To go on, {precision.ENABLE_X64}.")
    if isinstance(state.jac, Lost):
        state = _with_autodiff(fun, state, args)
    objective = Objective.of(fun, state.solver.layout, args, state.jac, state.has_aux)
    if isinstance(space := state.solver.space, Feasible):
        if constraints is not None:
            state = dataclasses.replace(state, constraints=_functions(constraints))
        objective = _with_constraints(objective, state, space.limits.form, args)
    if python_loop.is_eager((objective, state)):
        return dataclasses.replace(state, run=_step_from_python(objective, state.solver, state.run))
    objective = objective if state.solver.callback is None else objective.owned_by(fun)
    return dataclasses.replace(state, run=objective.jit(_step)(state.solver, state.run))


def result(state: State) -> Result:
    """The result of a run so far. Its status is RUNNING until the run has ended.

    >>> state = jaxqn.init(lambda x: (x - 2) ** 2, 0.0)
    >>> print(jaxqn.result(state).message)
    Still running. Call `step` again.
    """
    _check_state(state)
    return precision.keeping_digits(
        state, lambda: assemble(state.solver, finish(state.solver, state.run))
    )


def _functions(constraints: PyTree) -> tuple:
    return tuple(each.fun for each in listed(constraints).values())


def _with_constraints(objective: Objective, state: State, form: Layout, args: Any) -> Objective:
    """The limits are those that the state has."""
    is_lost = any(isinstance(function, Lost) for function in state.constraints)
    if not is_lost and len(state.constraints) == len(form.shapes):
        given = form.structure.unflatten(map(Constraint, state.constraints))
        objective = constrained(objective, given, state.solver.layout, args)
    if objective.constraints is None or form_of(objective.constraints).shapes != form.shapes:
        raise ValueError(
            "`step` needs the constraints that `init` was given, and `state` does not hold them. "
            "Pass the same again, as `step(fun, state, args, constraints)`."
        )
    return objective


def _check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `jaxqn.init`, but it is {state!r:.60}.")
    if np.ndim(state.nit):
        raise ValueError("`state` is a batch. Map over it with `jax.vmap`.")


def _ended(state: State) -> State:
    """For the state within a result, which has dropped what a next step would need."""
    if is_traced(state.status):
        return dataclasses.replace(state, run=stop_if(True, state.run))
    if not state.done:
        raise ValueError(
            "`state` comes from a result, which keeps too little to go on. Step the state that "
            "`init` or `step` returned, or begin anew with `init(fun, state.x, warm_start=state)`."
        )
    return state


def _with_autodiff(fun: Callable[..., Any], state: State, args: Any) -> State:
    """Replace a `jac` that was lost in storage by `jax.grad`, if that gives the same gradient."""
    assert isinstance(state.jac, Lost)
    solver, point = state.solver, state.run.point
    try:
        objective = Objective.of(fun, solver.layout, args, None, state.has_aux)
        gradient = solver.space.adapt(objective.evaluate(point.x)).gradient
        same = bool(max_norm(gradient - point.gradient) <= _AGREEMENT * max_norm(point.gradient))
    except (TypeError, ValueError):  # JAX cannot differentiate it, or the state is traced
        same = False
    if not same:
        state.jac.refuse()
    return dataclasses.replace(state, jac=None)


def _init(objective: Objective, setup: Setup, x0: PyTree) -> tuple[Solver, Run]:
    task = Task.of(objective, setup, x0)
    begin = lambda task: advance(task.objective, task.solver, task.start(), until=jnp.int32(0))
    run = opaque.call(begin, task)
    objective.expose_errors(run.point.x)
    return task.solver, varying.widened(run, varying.axes_of(run.status))


def _step_from_python(objective: Objective, solver: Solver, run: Run) -> Run:
    with python_loop.driver(objective, solver, run, stoppable=False) as driver:
        silent = dataclasses.replace(solver, callback=None)
        task = Task(jax.device_put(objective), silent, run.point.x)
        run = driver.call_for_host(_copied, run)  # the driver uses it up
        return jax.device_put(phases.advance(driver, task, run, until=int(run.nit) + 1))


def _copied(run: Run) -> Run:
    return jax.tree.map(jnp.copy, run)


def _step(objective: Objective, solver: Solver, run: Run) -> Run:
    run = opaque.call(advance, objective, solver, run, run.nit + 1)
    objective.expose_errors(run.point.x)
    return run
