"""`likelihood_fit`: `minimize`, and then the error bars from the Hessian or the sandwich."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.batch import driver, job
from jaxqn.batch.minimize_batch import axes_by_name, footprint
from jaxqn.checks import check_choice, check_function
from jaxqn.data import intake, labels, readings
from jaxqn.data.layout import Layout
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.task import Setup
from jaxqn.fitting import sizes
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.least_squares import parameters
from jaxqn.inference import error_bars, likelihood, sandwich
from jaxqn.inference.error_bars import Doubt, ErrorBars
from jaxqn.inference.sandwich import Scores
from jaxqn.problem.constraints import constrained
from jaxqn.problem.jacobians import patched, with_jacobian
from jaxqn.problem.objective import Objective
from jaxqn.report.results import Result
from jaxqn.solve import minimize
from jaxqn.solve.methods import OWLQN
from jaxqn.tracing.programs import Traced
from jaxqn.tracing.trace import Source, trace_with_args


@labels.with_named_start("p0")
def likelihood_fit(
    fun: Callable[..., Any],
    p0: PyTree,
    args: Any = (),
    *,
    errors: str | None = "classical",
    groups: Any = None,
    in_axes: Any = None,
    **options: Any,
) -> Fit:
    """Maximise a likelihood, and give the parameters' error bars.

    It works under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(p, *args)` is the negative log-likelihood: a scalar, or an array with a term for
            each observation. Robust errors and `bic` need the terms.
        p0: The starting parameters: any real pytree. A plain list of numbers becomes an array.
        errors: "classical" inverts the Hessian. "robust" is the sandwich estimate, which holds
            even if the distribution is wrong. None skips the error bars.
        groups: For robust errors, the cluster of each term, by a label of any kind.
        in_axes: If given, this is a batch of fits, as in `minimize_batch`, and takes its options.
        **options: Those of `minimize`.

    >>> waits = jnp.array([0.4, 2.9, 1.1, 0.2, 1.7, 3.3, 0.9, 1.5])
    >>> terms = lambda mean, waits: jnp.log(mean) + waits / mean
    >>> fit = jaxqn.likelihood_fit(terms, 1.0, (waits,), lower=1e-6)
    >>> print(f"{fit.x:.2f} +- {fit.standard_errors:.2f}, AIC {fit.aic:.1f}")
    1.50 +- 0.53, AIC 24.5
    """
    check_choice("errors", errors, ("classical", "robust", None))
    sandwich.check_wanted(errors, groups)
    if errors is not None and isinstance(options.get("method"), OWLQN):
        raise ValueError("An L1 penalty leaves no valid error bars. Pass `errors=None`.")
    p0, groups = parameters(p0), sandwich.numbered(groups)
    options["warm_start"] = getattr(earlier := options.get("warm_start"), "result", earlier)
    how = _How(fun, errors, options.pop("jac", None), options.pop("has_aux", False))
    if in_axes is None:
        return _one(how, p0, args, groups, options)
    return _batch(how, p0, args, groups, in_axes, options)


@node
class Likelihood(Objective):
    terms: Traced | None  # with their Jacobian, if the errors are to be robust
    groups: Array | None
    count: int = static()  # of the terms, or 0 if only their sum is known
    why_no_errors: Doubt = static()


@dataclasses.dataclass(frozen=True)
class _How:
    fun: Callable[..., Any]
    errors: str | None
    jac: Any
    has_aux: bool

    def pose(self, p0: PyTree, args: Any, groups: Any, constraints: PyTree) -> Likelihood:
        check_function(fun := self.fun, "fun", "fun(p, *args)")
        layout, source = likelihood.real_layout(p0, "p0"), Source("fun", fun)
        shapes: list[tuple[int, ...]] = []
        depth = (self.jac is True) + self.has_aux
        total = likelihood.summed(fun, depth, shapes.append)
        objective = Objective.of(total, layout, args, self.jac, self.has_aux, source)
        shape, terms = shapes[-1], None
        if self.errors == "robust":
            if not shape:
                raise ValueError(
                    "`errors='robust'` needs a term for each observation, but `fun` returns their "
                    "sum. Return the array."
                )
            if groups is not None:
                sandwich.check_shape(groups, shape)
            each = lambda p, *args: jnp.ravel(jax.tree.leaves(fun(p, *args))[0])
            terms = trace_with_args(each, layout, args, with_jacobian, source)
        count = math.prod(shape) if shape else 0
        why = sizes.why_no_errors(self.errors, layout, 0 if terms is None else count)
        posed = Likelihood(objective.program, objective.data, terms, groups, count, why)
        return constrained(posed, constraints, layout, args)


@in_any_context()
def _one(how: _How, p0: PyTree, args: Any, groups: Any, options: dict) -> Fit:
    p0 = intake.start(p0, "p0")
    objective = how.pose(p0, args, groups, options.get("constraints"))
    result = minimize.solve(how.fun, lambda *_: objective, p0, (), **options)
    return _fit(result, objective.jit(_error_bars)(*_needed(result)))


@in_any_context()
def _batch(how: _How, p0: PyTree, args: Any, groups: Any, in_axes: Any, options: dict) -> Fit:
    given = (options.pop(name, None) for name in job.Resources._fields)
    resources = job.Resources(*given).checked()
    by_name = axes_by_name(in_axes, options | {"groups": groups})
    by_name["p0"], constraints = by_name["x0"], options.get("constraints")

    def pose(_: Layout, row: dict[str, Any]) -> Likelihood:
        return how.pose(row["p0"], row["args"], row["groups"], constraints)

    def prepare(args: tuple) -> job.Job:
        inputs = {"p0": p0, "args": args, "groups": groups}
        return job.prepare(how.fun, pose, inputs, options, by_name, resources)

    return driver.run(readings.with_rows(prepare, args, "fun"), _whole, footprint)


def _whole(objective: Likelihood, setup: Setup, p0: PyTree) -> Fit:
    result = minimize.run_to_the_end(objective, setup, p0)
    return _fit(result, _error_bars(objective, *_needed(result)))


def _needed(result: Result) -> tuple:
    solver, run = result.state.solver, result.state.run
    flat = jnp.zeros_like(run.point.x, bool) if run.flat is None else run.flat
    return solver.space, run.point.x, run.point.value, result.success, flat


def _fit(result: Result, bars: ErrorBars) -> Fit:
    return Fit(result, bars.covariance, bars.dof, True, bars.details, "likelihood")


def _error_bars(*given: Any) -> ErrorBars:
    return in_blocks(lambda given: _assessed(*given))(given)


def _assessed(
    objective: Likelihood, space: Any, x: Array, value: Array, success: Array, flat: Array
) -> ErrorBars:
    count, (_, bound) = jnp.int32(objective.count), error_bars.free_and_bound(space, x)
    clusters = None
    if objective.why_no_errors != Doubt.NONE:
        covariance, details = None, error_bars.without_errors(space, x, objective.why_no_errors)
        rank = likelihood.dimension(objective, space, x)
    else:
        matrix, factors, rank = likelihood.inverse_hessian(0, objective, x, space)
        variances = matrix.diagonal()
        doubts = error_bars.first_doubt(
            (~success | (variances == 0), Doubt.NONE),
            (bound, Doubt.ON_BOUND),
            (flat, Doubt.NO_EFFECT),
            (jnp.isinf(variances), Doubt.CONFOUNDED),
            (jnp.isnan(variances), Doubt.OFF_OPTIMUM),
        )
        if objective.terms is not None:
            scores = _scores(objective.terms, objective.groups, x)
            factor = scores.factor(factors.factor, count, count - rank, of_curve=False)
            factors, clusters = factors._replace(factor=factor), scores.clusters
        bars = factors.errors, factors.correlation, doubts
        covariance, details = error_bars.flagged(*bars, factors, space.fixed, success)
    counts = {"observations": count, "parameters": rank + bound.sum(dtype=jnp.int32)}
    details = details._replace(chi_square=2 * value, groups=clusters, **counts)
    return ErrorBars(covariance, jnp.maximum(count - rank, 0), details, jnp.bool(True))


def _scores(terms: Traced, groups: Array | None, x: Array) -> Scores:
    rows = patched(terms, x)[1]
    # What is left is by a parameter on a bound, and must not reach the others in a factorisation.
    rows = where(jnp.isfinite(rows).all(1, keepdims=True), rows, 0)
    return Scores.of(rows, None if groups is None else groups.ravel(), None)
