"""Least-squares fits of a model to data, with their uncertainty."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn.arrays.linalg import dot, gram, matvec
from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.checks import check_choice
from jaxqn.fitting import uncertainty
from jaxqn.fitting.data import (
    Abscissa,
    Data,
    abscissae,
    collect,
    filled,
    floats,
    without_gaps,
    without_unread_columns,
)
from jaxqn.fitting.marquardt import Marquardt
from jaxqn.fitting.whole_numbers import without_overflow
from jaxqn.problem import intake
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Objective
from jaxqn.problem.precision import keeping_digits
from jaxqn.problem.programs import Traced
from jaxqn.problem.readings import Reading, first_that_works
from jaxqn.problem.tracing import Source, trace
from jaxqn.solve import report, warm_starts
from jaxqn.solve.minimize import solve
from jaxqn.solve.results import Copyable, Result


@node
class Fit(Copyable):
    """The outcome of `curve_fit`, or of a batch of them. It is a pytree.

    A standard error is inf where the data do not determine the parameter, NaN where the
    parameter is on a bound or the fit failed, and zero where it is fixed.

    >>> fit = jaxqn.curve_fit(lambda p, x: p["a"], {"a": 0, "b": 0}, [0, 1], [1, 3])
    >>> print(fit.standard_errors["b"])
    inf
    """

    result: Result  # of the minimisation; its `fun` is the weighted sum of squares
    covariance: Array  # in the order of `jax.tree.leaves(x)`, each leaf ravelled
    dof: Array  # observations less determined parameters
    absolute_sigma: bool = static()

    @property
    def x(self) -> PyTree:
        return self.result.x

    @property
    def success(self) -> Array:
        return self.result.success

    @property
    def flat(self) -> PyTree:
        """Shaped like `x`: True where a parameter has stopped affecting the fit."""
        return self.result.flat

    @property
    def message(self) -> str:
        return self.result.message

    @property
    def standard_errors(self) -> PyTree:
        """Shaped like `x`."""
        layout = self.result.state.solver.layout
        return keeping_digits(self, lambda: uncertainty.errors(layout, self.covariance))

    def multiplier(self, level: float = 0.95) -> Array:
        """How many standard errors an interval spans each way: Student's t, or normal."""
        return uncertainty.quantile(level, None if self.absolute_sigma else self.dof)

    def confidence_intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends, each shaped like `x`."""
        ends = lambda: uncertainty.intervals(self.x, self.standard_errors, self.multiplier(level))
        return keeping_digits(self, ends)

    def __repr__(self) -> str:
        return report.text(self.result, self)

    def _repr_html_(self) -> str:
        return report.table(self.result, self)


def curve_fit(
    model: Callable[[PyTree, PyTree], Array],
    p0: PyTree,
    xdata: PyTree,
    ydata: Any,
    sigma: Any = None,
    *,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    **options: Any,
) -> Fit:
    """Fit `model(p, xdata)` to `ydata` by least squares. It works under `jit`, `vmap` and `grad`.

    Args:
        p0: The starting parameters: any real pytree. A plain list of numbers becomes an array.
        xdata: Arrays, lists, pandas columns or frames, or a pytree of them. Whole numbers become
            floats, unless the model uses them as indices.
        sigma: The standard deviation of each observation, or their covariance matrix.
        absolute_sigma: Whether `sigma` is known. If not, it gives relative weights, and its
            scale is estimated from the residuals.
        nan_policy: "raise" refuses missing values. "omit" leaves those observations out, so
            that series of different lengths, padded with NaN, can share a batch.
        **options: Those of `minimize`, such as `lower`, `upper`, `fixed` or `maxiter`. Without
            a `method`, the fit is by Levenberg and Marquardt's.

    >>> x, y = [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
    >>> fit = jaxqn.curve_fit(lambda p, x: p[0] + p[1] * x, [0, 1], x, y)
    >>> print(f"{fit.x[1]:.2f} +- {fit.standard_errors[1]:.2f}")
    1.94 +- 0.09
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    if not callable(model):
        raise TypeError(f"`model` must be a function `model(p, xdata)`, but it is {model!r:.60}.")
    for name in ("jac", "has_aux", "args", "manifold"):
        if name in options:
            raise TypeError(f"`curve_fit` cannot take `{name}`. Use `minimize` for that.")
    p0 = intake.start(intake.as_array(p0, "p0") if intake.is_number_list(p0) else p0, "p0")
    layout, xdata = Layout.of(p0, "p0"), without_unread_columns(model, p0, xdata)
    data = collect(xdata, ydata, sigma, nan_policy == "omit")
    if layout.is_complex:
        raise ValueError("`p0` must be real. Split complex parameters into two real parts.")
    observed, present, count = _prepare(data, nan_policy == "omit")
    if isinstance(earlier := options.get("warm_start"), Fit):
        options["warm_start"] = earlier.result
    if options.get("method") is None:  # its curvature comes from the Jacobian, and not the past
        warm_starts.earlier_state(options.pop("warm_start", None), layout)
        options["method"] = Marquardt()
    pose = functools.partial(_pose, model)
    result = solve(model, pose, p0, (xdata, data.x, observed, present), **options)
    return _conclude(result, count, bool(absolute_sigma))


def _prepare(data: Data, omit: bool) -> tuple[Data, Array | None, Any]:
    """y and sigma as the objective wants them, which observations count, and how many do."""
    parts = 2 if data.y.dtype.kind == "c" else 1
    if data.correlated:
        data = data._replace(sigma=jnp.linalg.cholesky(jnp.asarray(data.sigma, float)))
    if not omit:
        return data._replace(x=None), None, parts * data.y.size
    data, present = without_gaps(data._replace(x=floats(data.x)))
    return data, present, parts * present.sum()


def _pose(model: Callable, layout: Layout, inputs: tuple) -> Objective:
    """The sum of squares, with the first reading of x that the model accepts."""
    xdata, by_column, data, present = inputs

    def use(abscissa: Abscissa) -> Traced:
        x, function = abscissa.x, model
        if not abscissa.traced:
            x, function = None, lambda p, _: model(p, abscissa.x)
        elif present is not None:
            x = filled(x, present)
        if abscissa.whole:
            function = without_overflow(function)
        reading = Reading((data._replace(x=x), present), traced=True)
        residuals = functools.partial(_residuals, function)
        return trace(residuals, layout, reading, _squares, Source("model", model))

    traced = first_that_works(use, abscissae(xdata, by_column), "model")
    return Objective(traced.program, traced.data)


def _residuals(model: Callable, p: PyTree, data: Data, present: Any) -> tuple[Array, Any]:
    """The weighted residuals as a real vector, and whether there is any observation at all."""
    predicted = jnp.asarray(model(p, data.x))
    if predicted.shape not in (data.y.shape, ()):
        raise ValueError(
            f"`model` gives shape {predicted.shape}, but `ydata` has shape {data.y.shape}."
        )
    r = predicted - data.y
    if data.sigma is not None:
        r = solve_triangular(data.sigma, r, lower=True) if data.correlated else r / data.sigma
    r = (r if present is None else where(present, r, 0)).ravel()
    r = jnp.concatenate([r.real, r.imag]) if jnp.iscomplexobj(r) else r
    return r, None if present is None else present.any()


def _squares(residuals: Callable, layout: Layout, vector: Array) -> tuple[Array, Array, Array]:
    """The sum of squares, its gradient and its Gauss-Newton matrix, all from one Jacobian."""
    flat = lambda vector: residuals(layout.unflatten(vector))
    along = lambda direction: jax.jvp(flat, (vector,), (direction,), has_aux=True)
    identity = jnp.eye(vector.size, dtype=vector.dtype)
    r, rows, observed = jax.vmap(along, out_axes=(None, 0, None))(identity)
    value = dot(r, r) if observed is None else where(observed, dot(r, r), jnp.nan)
    return value, (2 * matvec(rows, r)).astype(vector.dtype), (2 * gram(rows)).astype(vector.dtype)


@jax.jit(static_argnums=2)
def _conclude(result: Result, count: Array, absolute_sigma: bool) -> Fit:
    layout, fixed = result.state.solver.layout, result.state.solver.space.fixed
    held = jnp.zeros(layout.size, bool) if fixed is None else fixed
    if result.active is not None:
        held |= layout.flatten(result.active) != 0
    covariance, rank = uncertainty.invert(result.aux / 2, held)
    dof = (count - rank).astype(jnp.int32)
    if not absolute_sigma:
        variance = where(dof > 0, result.fun / jnp.maximum(dof, 1), jnp.inf)
        covariance = where(jnp.isinf(covariance), jnp.inf, covariance * variance)
    covariance = where(result.success, uncertainty.with_fixed(covariance, fixed), jnp.nan)
    return Fit(dataclasses.replace(result, aux=None), covariance, dof, absolute_sigma)
