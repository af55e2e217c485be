"""A fit as it was asked for: checked and traced, and ready to enter a compiled program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.checks import check_function
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.route import Route
from jaxqn.fitting import data as datas
from jaxqn.fitting import models, sizes
from jaxqn.fitting.choices import Choices
from jaxqn.inference import sandwich
from jaxqn.inference.error_bars import Doubt
from jaxqn.inference.likelihood import real_layout
from jaxqn.loop.state import Solver
from jaxqn.problem import losses, observations
from jaxqn.problem.data_sets import DataSets
from jaxqn.problem.matrix_free import MatrixFree
from jaxqn.problem.observations import Data, Observations
from jaxqn.problem.residuals import Residuals
from jaxqn.solve import fit_phases
from jaxqn.spaces.box import Box
from jaxqn.steps.base import Step
from jaxqn.tracing.programs import Traced


@node
class Problem(Traced):
    """The traced model, with the data that it is fitted to."""

    given: list[Data]  # for each data set, if there are data. x only if its gaps are to be found
    f_scale: Array | None
    choices: Choices = static()
    sets: DataSets = static()
    x_arrays: int = static()  # how many of the program's data, at the end, are x's
    is_bare: bool = static()  # the program gives the weighted residuals themselves
    is_dense: bool = static()  # it gives their Jacobian too
    why_no_errors: Doubt = static()
    constraints: Traced | None = dataclasses.field(default=None, kw_only=True)
    groups: list[Array] | None = dataclasses.field(default=None, kw_only=True)  # for each data set

    @classmethod
    def of(
        cls,
        model: Callable,
        p0: PyTree,
        given: Data,
        args: Any,
        f_scale: Any,
        choices: Choices,
    ) -> "Problem":
        """`given` is as the user has it, or holds shapes that stand for the rows of a batch."""
        check_function(model, "model", "model(p, xdata)")
        layout = real_layout(p0, "p0")
        with_args = lambda p, x: model(p, x, *intake.as_args(args))
        xdata = datas.without_unread_columns(with_args, p0, given.x)
        data = datas.collect(given._replace(x=xdata), choices.omit)
        if choices.loss == "poisson":
            _check_counts(list(data.values()))
        x_of = lambda each: intake.jax_floats(each.x) if choices.omit else None
        kept = [each._replace(x=x_of(each)) for each in data.values()]
        trace = functools.partial(models.of_curve, model, layout, xdata, args, data)
        return cls._traced(trace, layout, kept, f_scale, choices)

    @classmethod
    def of_residuals(
        cls, residual: Callable, x0: PyTree, args: Any, f_scale: Any, choices: Choices
    ) -> "Problem":
        check_function(residual, "residual", "residual(x, *args)")
        layout = real_layout(x0, "x0")
        trace = lambda dense: models.of_residuals(residual, layout, args, dense, "residual")
        return cls._traced(trace, layout, [], f_scale, choices)

    @classmethod
    def of_equations(cls, fun: Callable, x0: PyTree, args: Any) -> "Problem":
        check_function(fun, "fun", "fun(x, *args)")
        layout, choices = Layout.of(x0), Choices("linear", False, False, None, rescale=False)
        trace = lambda dense: models.of_residuals(fun, layout, args, dense, "fun")
        problem = cls._traced(trace, layout, [], None, choices)
        if (count := sum(each.size for each in problem.sets)) != layout.size:
            raise ValueError(
                f"`fun` gives {count:,} real equations, but `x0` has {layout.size:,} real "
                "unknowns, and `root` needs as many of each. Use `least_squares`, or if the "
                "equations are complex, a complex `x0`."
            )
        return problem

    @classmethod
    def _traced(
        cls,
        trace: Callable[[bool], models.Model],
        layout: Layout,
        given: list[Data],
        f_scale: Any,
        choices: Choices,
    ) -> "Problem":
        f_scale = _checked_scale(f_scale) if choices.loss in losses.ROBUST else None
        (traced, sets, x_arrays), dense = sizes.traced(trace, layout)
        is_bare = not given or any(each.sigma_x is not None for each in given)
        why = sizes.why_no_errors(choices.errors, layout, traced.program.outputs[0].size)
        facts = choices, sets, x_arrays, is_bare, dense, why
        return cls(traced.program, traced.data, given, f_scale, *facts)

    def in_clusters(self, groups: Any) -> "Problem":
        """`groups` are as `sandwich.numbered` gives them."""
        if groups is None:
            return self
        names = [each.name for each in self.sets]
        by_set = groups if isinstance(groups, dict) else {None: groups}
        if set(by_set) != set(names):
            form = "one array" if names == [None] else f"a dict with the keys {names}"
            raise ValueError(f"`groups` must be {form}, as the observations are.")
        for each in self.sets:
            at = "" if each.name is None else f"[{each.name!r}]"
            sandwich.check_shape(by_set[each.name], each.shape, f"groups{at}")
        return dataclasses.replace(self, groups=[by_set[name] for name in names])

    @property
    def default_method(self) -> Step:
        return fit_phases.STEP if self.is_dense else fit_phases.MATRIX_FREE

    def residuals(self, solver: Solver, p0: PyTree) -> Residuals:
        """The objective, for a fit that starts from p0."""
        residuals, start = self._unmeasured(solver, p0)
        if self._measures is None:
            return residuals
        given = lax.stop_gradient((residuals.unpatched(), start, self._measures))
        observed = in_blocks(lambda given: _measured(*given), wide=True)(given)
        return dataclasses.replace(residuals, observed=observed)

    def residuals_by(self, route: Route, solver: Solver, p0: PyTree) -> Residuals:
        """`residuals`, from Python. It compiles the model anew only to fill gaps in x."""
        if self.choices.omit and self.x_arrays:
            bare, start = route.with_program(_without_program, self, solver, p0)
            return dataclasses.replace(bare, program=self.program, constraints=self.constraints)
        alone = dataclasses.replace(self.bare(), data=[], x_arrays=0, constraints=None, groups=None)
        bare, start = route.call(_without_program, alone, solver, p0)
        residuals = dataclasses.replace(
            bare, program=self.program, data=self.data, constraints=self.constraints
        )
        if self._measures is None:
            return residuals
        observed = self.at_a_point(route)(_measured, residuals.unpatched(), start, self._measures)
        return dataclasses.replace(residuals, observed=observed)

    def at_a_point(self, route: Route) -> Callable[..., Any]:
        """The route's call for a function of the residuals and a point."""
        return route.with_jacobian if self.is_dense else route.with_program

    @property
    def _measures(self) -> "_Measures | None":
        gaps, unit = self.choices.omit and not self.given, self.choices.rescale
        return _Measures(gaps, unit) if self.is_bare and (gaps or unit) else None

    def _unmeasured(self, solver: Solver, p0: PyTree) -> tuple[Residuals, Array]:
        """The objective as far as the data tell it, and the first point."""
        x = solver.layout.flatten(p0)
        space, data, omit = solver.space.anchored(x), self.data, self.choices.omit
        start = space.enter(x)[0]
        present = [observations.present(given) if omit else None for given in self.given]
        each = zip(self.given, present, self.sets, strict=False)
        sets = [Observations.of(given, kept, own.parts) for given, kept, own in each]
        observed = Observations.joined(sets) if sets else None
        if observed is None or self.is_bare:
            count = sum(own.size for own in self.sets)
            observed = Observations.of_zeros(count, x.dtype, observed and observed.present)
        elif self.choices.rescale:
            observed = observed.rescaled()
        if omit and self.x_arrays:
            data = self._with_x_filled(start, present, observed)
        open_ = jnp.asarray(jnp.inf, x.dtype)
        bounds = (space.lower, space.upper) if isinstance(space, Box) else (-open_, open_)
        kind = Residuals if self.is_dense else MatrixFree
        parts = self.program, data, observed, self.f_scale, bounds, self.choices.loss
        return kind(*parts, constraints=self.constraints), start

    def _with_x_filled(self, start: Array, present: list, observed: Observations) -> list[Any]:
        """Reverse mode would spread a NaN in x to every derivative, so a number is put there.

        But not if the model reads it for other observations too: that would change the fit.
        """
        cut = len(self.data) - self.x_arrays
        data = [*self.data[:cut], *functools.reduce(observations.filled, present, self.data[cut:])]
        given = Traced(self.program, self.data), Traced(self.program, data), start, observed
        return select(in_blocks(_predictions_differ)(lax.stop_gradient(given)), self.data, data)


def _predictions_differ(given: tuple[Traced, Traced, Array, Observations]) -> Array:
    model, other, x, observed = given
    before, after = model(x)[0], other(x)[0]
    slack = 4 * jnp.finfo(after.dtype).eps * jnp.abs(after)
    return jnp.any(observed.kept(~(jnp.abs(before - after) <= slack) & ~jnp.isnan(after)))


def _without_program(problem: Problem, solver: Solver, p0: PyTree) -> tuple[Residuals, Array]:
    residuals, start = problem._unmeasured(solver, p0)
    return dataclasses.replace(residuals.bare(), constraints=None), start


@node
class _Measures:
    """What only the residuals at the start can tell, where there are no data to tell it."""

    gaps: bool = static()
    unit: bool = static()


def _measured(residuals: Residuals, start: Array, wanted: _Measures) -> Observations:
    values, terms = residuals.term_sizes(start, jnp.abs(start))
    observed = residuals.observed
    if wanted.gaps:
        observed = observed._replace(present=~jnp.isnan(values))
    known = lambda array: where(jnp.isfinite(array), jnp.abs(array), 0)
    magnitudes = observed.kept(known(values) + known(terms))
    return observed.rescaled(magnitudes) if wanted.unit else observed


def _check_counts(sets: list[Data]) -> None:
    for data in sets:
        if data.sigma is not None:
            raise ValueError("`loss='poisson'` takes its variance from the model. Drop `sigma`.")
        if data.sigma_x is not None:
            raise ValueError("`loss='poisson'` cannot take `sigma_x`, which is for Gaussian noise.")
        if data.y.dtype.kind == "c" or (datas.is_known(data.y) and (np.asarray(data.y) < 0).any()):
            raise ValueError(
                "`loss='poisson'` needs counts from zero up in `ydata`. Fit a background in the "
                "model, in place of subtracting it."
            )


def _checked_scale(f_scale: Any) -> Any:
    f_scale = intake.as_array(f_scale, "f_scale")
    if f_scale.shape or (datas.is_known(f_scale) and not 0 < float(f_scale) < np.inf):
        raise ValueError(
            "`f_scale` must be one positive number, the weighted residual at which outliers "
            f"begin, but it is {f_scale!r:.60}."
        )
    return intake.jax_floats(f_scale)
