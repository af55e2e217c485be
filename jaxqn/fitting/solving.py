"""From a checked problem to its `Fit`: the solve, and then the error bars."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxqn.arrays.ops import select
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.derivatives import implicit
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.driver import Driver
from jaxqn.execution.route import Route, silent
from jaxqn.execution.task import Setup, Task
from jaxqn.execution.vmap_rule import solve_one
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.problem import Problem
from jaxqn.inference import error_bars, sums
from jaxqn.inference.error_bars import Doubt, ErrorBars
from jaxqn.inference.sums import Sums
from jaxqn.loop.state import Run, Solver, stop_if
from jaxqn.problem import data_sets
from jaxqn.problem.data_sets import DataSets
from jaxqn.problem.residuals import Residuals
from jaxqn.report.results import assemble, in_layout
from jaxqn.solve import fit_phases, phases
from jaxqn.solve.phases import Attempt
from jaxqn.solve.starts import search
from jaxqn.status import Status


def whole(problem: Problem, setup: Setup, p0: PyTree) -> Fit:
    """As one program, which can be differentiated."""
    task = _task(problem, setup, p0)
    route = fit_phases.solve if fit_phases.apply_to(task.solver) else solve_one
    run = implicit.solve(task, route if task.starts is None else search.solve)
    return _conclude(task, problem, run)[0]


def can_split(solver: Solver) -> bool:
    """Whether Python may run `attempt`, and compile `complete` only if that is needed.

    `debug_nans` would object to the error bars that an attempt leaves open.
    """
    return fit_phases.apply_to(solver) and not jax.debug_nans.value


def attempt(problem: Problem, setup: Setup, p0: PyTree) -> Attempt:
    """The first phase, with error bars from the normal equations. Its program is far smaller."""
    task = _task(problem, setup, p0)
    run = fit_phases.attempted(task)
    return Attempt(*_conclude(_unpatched(task), problem, run), run)


def complete(problem: Problem, setup: Setup, p0: PyTree, tried: Attempt) -> Fit:
    task = _task(problem, setup, p0)
    # A row of padding is marked as final while its run is unfinished, and must take no pass.
    fit, _ = _conclude(task, problem, fit_phases.completed(task, stop_if(tried.final, tried.run)))
    return select(tried.final, tried.outcome, fit)


def attempt_by(route: Route, problem: Problem, setup: Setup, p0: PyTree) -> Attempt:
    """`attempt`, from Python."""
    task = _task_by(route, problem, setup, p0)
    run = fit_phases.attempted_by(route, task)
    return Attempt(*_conclude_by(route, _unpatched(task), problem, run), run)


def complete_by(route: Route, problem: Problem, setup: Setup, p0: PyTree, run: Run) -> Fit:
    """From Python, for the run of an attempt that is not final."""
    task = _task_by(route, problem, setup, p0)
    return _conclude_by(route, task, problem, fit_phases.completed_by(route, task, run))[0]


def driven(driver: Driver, problem: Problem, setup: Setup, p0: PyTree) -> Fit:
    """One fit, which compiles the second phase and its error bars only if they are needed."""
    fit = _driven(driver, problem, *driver.flattened(setup, p0))
    return dataclasses.replace(fit, result=in_layout(fit.result, setup.solver.layout))


def _driven(driver: Driver, problem: Problem, setup: Setup, p0: PyTree) -> Fit:
    task = _task_by(driver, problem, setup, p0)
    if task.starts is not None:
        return _conclude_by(driver, task, problem, search.driven(driver, task))[0]
    if not fit_phases.apply_to(task.solver):
        run = driver.finish(task.solver, phases.begin(driver, task))
        return _conclude_by(driver, task, problem, run)[0]
    run = fit_phases.attempted_by(driver, task)
    if run.status == Status.CONVERGED and can_split(task.solver):
        fit, final = _conclude_by(driver, _unpatched(task), problem, run)
        if final:
            return fit
    return _conclude_by(driver, task, problem, fit_phases.completed_by(driver, task, run))[0]


def _unpatched(task: Task) -> Task:
    return task._replace(objective=task.objective.unpatched())


def _task(problem: Problem, setup: Setup, p0: PyTree) -> Task:
    return Task.of(problem.residuals(setup.solver, p0), setup, p0)


def _task_by(route: Route, problem: Problem, setup: Setup, p0: PyTree) -> Task:
    return route.task(problem.residuals_by(route, silent(setup).solver, p0), setup, p0)


@node
class Facts:
    """What a `Fit` repeats of its call."""

    f_scale: Array | None
    loss: str = static()
    absolute_sigma: bool = static()
    why_no_errors: Doubt = static()

    @classmethod
    def of(cls, problem: Problem) -> "Facts":
        choices = problem.choices
        return cls(problem.f_scale, choices.loss, choices.absolute_sigma, problem.why_no_errors)


@node
class _Measure:
    groups: list[Array] | None  # of each data set
    is_robust: bool = static()
    eps: float = static()
    sets: DataSets = static()
    with_rows: bool = static()

    @classmethod
    def of(cls, problem: Problem, solver: Solver) -> "_Measure":
        wanted, robust = problem.why_no_errors == Doubt.NONE, problem.choices.errors == "robust"
        return cls(problem.groups, wanted and robust, solver.eps, problem.sets, wanted)


def _conclude(task: Task, problem: Problem, run: Run) -> tuple[Fit, Array]:
    """The fit, and whether it is a success whose normal equations were accurate."""
    how, run = _Measure.of(problem, task.solver), run._replace(notes=None)
    facts = Facts.of(problem)

    def assess(given: tuple[Residuals, Solver, Run, Array, _Measure]) -> ErrorBars:
        residuals, solver, run, start, how = given
        found, of_sets = _sums(residuals, run.point.x, run.status, how)
        return _error_bars(found, of_sets, solver, run, start, facts)

    bars = in_blocks(assess, wide=True)((task.objective, task.solver, run, task.x, how))
    return _fit(bars, task.objective.observed.unit, task.solver, run, facts)


def _conclude_by(route: Route, task: Task, problem: Problem, run: Run) -> tuple[Fit, Array]:
    """`_conclude`, from Python."""
    how, run = _Measure.of(problem, task.solver), run._replace(notes=None)
    found = problem.at_a_point(route)(_compact_sums, task.objective, run.point.x, run.status, how)
    return route.call(fit_from, *found, task.solver, run, task.x, Facts.of(problem))


def _sums(residuals: Residuals, x: Array, status: Array, how: _Measure) -> tuple[Sums, dict]:
    """With the `Details` that are told for each data set."""
    residuals = residuals if how.with_rows else residuals.without_rows(x)
    found = sums.at(residuals, how.eps, x, status == Status.NONFINITE_START)
    if how.is_robust:
        groups = None if how.groups is None else data_sets.joined(how.sets, how.groups)
        found = dataclasses.replace(found, scores=sums.scores(residuals, x, groups))
    return found, found.by_set(how.sets)


def _compact_sums(
    residuals: Residuals, x: Array, status: Array, how: _Measure
) -> tuple[Sums, dict]:
    found, of_sets = _sums(residuals, x, status, how)
    return found.compact(), of_sets


def _error_bars(
    found: Sums, of_sets: dict, solver: Solver, run: Run, start: Array, facts: Facts
) -> ErrorBars:
    if facts.why_no_errors == Doubt.NONE:
        bars = error_bars.assess(found, solver, run, start, facts.absolute_sigma)
    else:
        bars = error_bars.omitted(found, solver, run, facts.why_no_errors)
    return bars._replace(details=bars.details._replace(**of_sets))


def fit_from(
    found: Sums, of_sets: dict, solver: Solver, run: Run, start: Array, facts: Facts
) -> tuple[Fit, Array]:
    bars = _error_bars(found, of_sets, solver, run, start, facts)
    return _fit(bars, found.unit, solver, run, facts)


def _fit(bars: ErrorBars, unit: Array, solver: Solver, run: Run, facts: Facts) -> tuple[Fit, Array]:
    result = assemble(solver, _in_users_units(run, unit))
    details = bars.details._replace(f_scale=facts.f_scale)
    fit = Fit(result, bars.covariance, bars.dof, facts.absolute_sigma, details, facts.loss)
    return fit, bars.accurate & (run.status == Status.CONVERGED)


def _in_users_units(run: Run, unit: Any) -> Run:
    restored = lambda value: (value * unit * unit).astype(value.dtype)
    point, history = run.point, run.history
    if history is not None:
        history = history._replace(
            fun=restored(history.fun), gradient_norm=restored(history.gradient_norm)
        )
    point = point._replace(value=restored(point.value), gradient=restored(point.gradient))
    if (found := point.constraints) is not None:
        point = point._replace(constraints=found._replace(multipliers=restored(found.multipliers)))
    tally = run.tally and run.tally._replace(lowest=restored(run.tally.lowest))
    return run._replace(point=point, history=history, tally=tally)
