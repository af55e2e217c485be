"""The profile intervals of a fit, from its model and its data given once more."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, is_traced, node, static
from jaxqn.execution import opaque, python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.route import Route
from jaxqn.execution.task import Task
from jaxqn.fitting.choices import choices_of
from jaxqn.fitting.data import may_have_gaps
from jaxqn.fitting.problem import Problem
from jaxqn.inference import error_bars, likelihood, profiles, sums
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.constraints import constrained, form_of
from jaxqn.problem.objective import Objective
from jaxqn.problem.observations import Data
from jaxqn.problem.residuals import Residuals
from jaxqn.solve import fit_phases
from jaxqn.spaces.box import Box
from jaxqn.spaces.feasible import Feasible
from jaxqn.spaces.orthant import Orthant
from jaxqn.spaces.riemannian import Riemannian

_SAME_LIKELIHOOD = 0.01  # a difference in its logarithm that no interval would show


@node
class _Known:
    """What the fit has found, and the multiple of a standard error that the level asks for."""

    fun: Array
    success: Array
    dof: Array
    multiplier: Array
    known_sigma: bool = static()


@in_any_context()
def of_fit(
    fit: Any, model: Callable, given: Data, args: Any, level: float, constraints: PyTree
) -> tuple[PyTree, PyTree]:
    if given.y is None and given.x is not None:
        raise TypeError(
            "`profile_intervals` needs `ydata` with `xdata`. For a fit by `least_squares` or "
            "`likelihood_fit`, pass its further arguments as `args=`."
        )
    if np.ndim(fit.success):
        raise ValueError(
            "This is a batch of fits. Map `profile_intervals` over it with `jax.vmap`."
        )
    before, multiplier = fit.result.state.solver, fit.multiplier(level)
    if isinstance(before.space, Orthant):
        raise ValueError("A fit with an L1 penalty has no profile intervals. Refit without it.")
    if isinstance(before.space, Riemannian):
        raise ValueError("A fit on a `manifold` has no profile intervals, which vary one entry.")
    if fit.details is not None and fit.details.own_dof is not None:
        raise ValueError("A row of a fit with `shared` has no profile intervals of its own.")
    if fit.loss == "likelihood":
        return _of_likelihood(fit, model, given, args, multiplier, constraints)
    f_scale = 1.0 if fit.details is None else fit.details.f_scale
    # Without gaps, the model's programs are those that the fit has compiled.
    nan_policy = "omit" if given.y is None or may_have_gaps(given) else "raise"
    choices = choices_of(fit.loss, fit.absolute_sigma, nan_policy)
    if given.y is None:
        problem = Problem.of_residuals(model, fit.x, args, f_scale, choices)
    else:
        problem = Problem.of(model, fit.x, given, args, f_scale, choices)
    layout, eps = before.layout, problem.precision(before.layout)
    problem = constrained(problem, constraints, layout, args)
    space = _space(before, problem)
    solver = profiles.refitting_solver(layout, eps, problem.default_method, space)
    known = _Known(fit.result.fun, fit.success, fit.dof, multiplier, choices.absolute_sigma)
    if problem.is_dense and profiles.is_driven(problem, solver, (fit.x, known)):
        with python_loop.driver(problem, solver, known, stoppable=False) as driver:
            ends, same = _by(driver, problem, solver, fit.x, known)
    else:
        ends, same = problem.jit(_of_fit)(solver, fit.x, known)
    _check_same(same, "`model`, `xdata`, `ydata`, `sigma` and `args`")
    return ends


def _check_same(same: Any, names: str) -> None:
    if not is_traced(same) and not same:
        raise ValueError(
            f"{names} do not give this fit's value. Pass them as they were passed to the fit."
        )


def _of_likelihood(
    fit: Any, fun: Callable, given: Data, args: Any, multiplier: float, constraints: PyTree
) -> tuple[PyTree, PyTree]:
    if given.y is not None:
        raise TypeError("For a fit by `likelihood_fit`, pass the data as `args=`.")
    before, result = fit.result.state.solver, fit.result
    values = fun if result.aux is None else lambda *given: fun(*given)[0]
    objective = likelihood.total_of(values, before.layout, args)
    objective = constrained(objective, constraints, before.layout, args)
    gap = jnp.abs(objective.jit(Objective.value)(result.state.run.point.x) - result.fun)
    same = gap <= _SAME_LIKELIHOOD + before.eps**0.5 * jnp.abs(result.fun)
    _check_same(same | ~fit.success, "`model` and `args`")
    rise = where(fit.success & same, multiplier**2 / 2, jnp.full_like(gap, jnp.nan))
    return profiles.of_likelihood(objective, before.layout, _space(before, objective), fit.x, rise)


def _space(before: Solver, problem: Any) -> Box:
    """That of the fit, which remembers the limits of its constraints but not their functions."""
    space = before.space
    had = space.limits.form.size if isinstance(space, Feasible) else 0
    if had != (0 if problem.constraints is None else form_of(problem.constraints).size):
        raise ValueError(
            f"Pass `constraints` as they were passed to the fit, where they had {had} entries."
        )
    return space if isinstance(space, Box) else likelihood.region(before.layout)


def _of_fit(problem: Problem, solver: Solver, p: PyTree, known: _Known) -> tuple:
    problem, solver, p, known = lax.stop_gradient((problem, solver, p, known))
    x = solver.layout.flatten(p)
    residuals = problem.residuals(solver, p)
    value, rise, same = _aim(residuals, x, solver, known)
    return opaque.call(profiles.intervals, residuals, solver, x, value, rise), same


def _by(route: Route, problem: Problem, solver: Solver, p: PyTree, known: _Known) -> tuple:
    """`_of_fit`, from Python."""
    x, flat = solver.layout.flatten(p, np), solver.flat
    residuals = jax.device_put(problem.residuals_by(route, flat, x))
    value, rise, same = route.with_jacobian(_aim, residuals.unpatched(), x, flat, known)

    def gradient(x: Array) -> Array:
        found = route.with_jacobian(_gradient, residuals.unpatched(), x)
        return found if np.isfinite(found).all() else route.with_jacobian(_gradient, residuals, x)

    def refit(task: Task) -> Run:
        task = task._replace(objective=residuals)
        return fit_phases.completed_by(route, task, fit_phases.attempted_by(route, task))

    refits = profiles.Refits(refit, gradient)
    return profiles.intervals_by(route, refits, solver, x, value, rise), same


def _gradient(residuals: Residuals, x: Array) -> Array:
    return residuals.point(x).gradient


def _aim(residuals: Residuals, x: Array, solver: Solver, known: _Known) -> tuple[Array, ...]:
    """The value at x, its rise at an end, and whether that value agrees with the fit's."""
    observed, eps, dof = residuals.observed, solver.eps, known.dof
    value, unit = residuals.point(x).value, observed.unit
    dispersion = error_bars.dispersion(found := sums.at(residuals, eps, x), dof, known.known_sigma)
    rounding = eps**-0.5 * found.rounding**2 * found.count.astype(value.dtype)
    same = ~(jnp.abs(value * unit * unit - known.fun) > (0.01 * value + rounding) * unit * unit)
    usable = known.success & same & (known.known_sigma | (dof > 0))
    return value, where(usable, known.multiplier**2 * dispersion, jnp.nan), same | ~known.success
