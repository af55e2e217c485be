"""What a fit hands back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import blank, where
from jaxqn.arrays.trees import PyTree, is_traced, node, static
from jaxqn.checks import check_function
from jaxqn.data.cubes import Labels
from jaxqn.data.precision import keeping_digits
from jaxqn.fitting import criteria, derived, display, profile_intervals
from jaxqn.inference import likelihood
from jaxqn.inference.error_bars import Details
from jaxqn.problem.observations import Data
from jaxqn.report import frames, indexing, text
from jaxqn.report.results import Copyable, Result


@node
class Fit(Copyable):
    """The outcome of `curve_fit`, `least_squares` or `likelihood_fit`. It is a pytree.

    A batch of fits is one `Fit`, and is indexed as an array is.

    A standard error is inf where the data do not determine the parameter, NaN where it cannot be
    had for another reason, and zero where the parameter is fixed. The display gives the reason.

    >>> fit = jaxqn.curve_fit(lambda p, x: p["a"], {"a": 0, "b": 0}, [0, 1], [1, 3])
    >>> print(fit.standard_errors["b"])
    inf
    """

    result: Result  #: Of the minimisation. Its `fun` is the sum of the loss.
    #: In the order of `jax.tree.leaves(x)`, each leaf ravelled. None without error bars.
    covariance: Any
    dof: Array  #: The observations, less the determined parameters.
    absolute_sigma: bool = static()  #: Whether the scale of the noise was given, and not estimated.
    details: Details | None = None  # internal
    loss: str = static(default="linear")
    labels: Labels | None = static(default=None)  # internal: of a batch's axes, from xarray

    @property
    def x(self) -> PyTree:
        """The estimates, shaped like the start."""
        return self.result.x

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.result.success

    @property
    def status(self) -> Array:
        """The number of a `Status`."""
        return self.result.status

    @property
    def flat(self) -> PyTree:
        """Shaped like `x`: True where a parameter has stopped affecting the fit."""
        return self.result.flat

    @property
    def hits(self) -> Array:
        """How many of the `starts` reached this value."""
        return self.result.hits

    @property
    def message(self) -> str:
        """Why the fit has ended, in words."""
        return display.message(self)

    @property
    def standard_errors(self) -> PyTree:
        """Shaped like `x`."""
        layout = self.result.state.solver.layout
        if self.details is not None:
            return layout.unflatten(self.details.errors)
        return keeping_digits(self, lambda: likelihood.errors(layout, self.covariance))

    @property
    def correlation(self) -> Any:
        """In the order of `covariance`. It is NaN for a parameter without an error bar."""
        if self.details is not None:
            return self.details.correlation
        return keeping_digits(self, lambda: likelihood.correlation(self.covariance))

    @property
    def chi_square(self) -> Array:
        """The sum of the squared weighted residuals. With the Poisson loss, the deviance.

        For a likelihood L, it is -2 log L.
        """
        return self.result.fun if self.details is None else self.details.chi_square

    @property
    def chi_squares(self) -> dict[Any, Array] | None:
        """The `chi_square` of each data set by its name, or None if the data were not a dict."""
        return self.details and self.details.chi_squares

    @property
    def reduced_chi_square(self) -> Array:
        """`chi_square` over `dof`, or for a row of a global fit over its share of that."""
        own_dof = None if self.details is None else self.details.own_dof
        dof = self.dof if own_dof is None else own_dof
        ratio = lambda: self.chi_square / jnp.asarray(dof, self.chi_square.dtype)
        known = lambda: (dof > 0) & (self.loss != "likelihood")
        return keeping_digits(self, lambda: where(known(), ratio(), blank()))

    @property
    def aic(self) -> Array:
        """Akaike's criterion for k parameters: 2k - 2 log L, as in statsmodels.

        For a curve of n points it is 2k + n log(χ²/n), as in lmfit, or 2k plus Poisson's deviance.
        """
        return keeping_digits(self, lambda: criteria.akaike(self))

    @property
    def bic(self) -> Array:
        """Like `aic`, with k log n for 2k. It is NaN for a likelihood that gives no terms."""
        return keeping_digits(self, lambda: criteria.bayesian(self))

    def multiplier(self, level: float = 0.95) -> Array:
        """How many standard errors an interval spans each way: Student's t, or normal."""
        dof, clusters = self.dof, self.details and self.details.groups
        dof = dof if clusters is None else where(clusters > 0, clusters - 1, dof)
        return likelihood.quantile(level, None if self.absolute_sigma else dof)

    def confidence_intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends, each shaped like `x`."""
        ends = lambda: likelihood.intervals(self.x, self.standard_errors, self.multiplier(level))
        return keeping_digits(self, ends)

    def derive(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of `function(p)`, which may be any pytree, and its standard error.

        The error is finite if the data determine the quantity, even where they do not determine
        the parameters, and is inf if they do not.

        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8]
        >>> fit = jaxqn.curve_fit(lambda p, x: p["a"] * p["b"] * x, {"a": 1, "b": 1}, x, y)
        >>> value, error = fit.derive(lambda p: p["a"] * p["b"])
        >>> print(f"{value:.2f} +- {error:.2f}, although a has {fit.standard_errors['a']}")
        1.99 +- 0.03, although a has inf
        """
        check_function(function, "function", "function(p)")
        of_p = lambda p, _: function(p)
        return keeping_digits(self, lambda: derived.of_fit(self, of_p, "function"))

    def predict(
        self, model: Callable[..., Any], xdata: PyTree, args: Any = (), level: float = 0.95
    ) -> tuple[PyTree, PyTree, PyTree]:
        """`model(p, xdata, *args)`, and the lower and upper edges of its confidence band.

        The band is that of the curve, without the noise of a new observation. For a batch,
        `xdata` and `args` are common to the fits.

        >>> line, x, y = lambda p, x: p[0] + p[1] * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
        >>> curve, low, high = jaxqn.curve_fit(line, [0, 1], x, y).predict(line, 4.0)
        >>> print(f"{low:.1f} {curve:.1f} {high:.1f}")
        7.8 8.9 9.9
        """
        check_function(model, "model", "model(p, xdata)")

        def band() -> tuple[PyTree, PyTree, PyTree]:
            multiplier = self.multiplier(level)
            curve, errors = derived.of_fit(self, model, "model", xdata, args)
            return curve, *likelihood.intervals(curve, errors, multiplier)

        return keeping_digits(self, band)

    def profile_intervals(
        self,
        model: Callable[..., Any],
        xdata: PyTree = None,
        ydata: Any = None,
        sigma: Any = None,
        args: Any = (),
        level: float = 0.95,
        *,
        sigma_x: Any = None,
        constraints: PyTree = None,
    ) -> tuple[PyTree, PyTree]:
        """Like `jaxqn.profile_intervals`, given the model and the data of this fit once more.

        The fit remembers its loss, its bounds and what was fixed. Gaps are left out. After
        `least_squares` or `likelihood_fit`, give only the function and `args=`. Give any
        `constraints` again too.

        >>> model, t, y = lambda tau, t: jnp.exp(-t / tau), [1, 2, 3, 4], [0.7, 0.3, 0.3, 0.1]
        >>> fit = jaxqn.curve_fit(model, 1, t, y)
        >>> low, high = fit.profile_intervals(model, t, y)
        >>> print(f"{low:.2f} {fit.x:.2f} {high:.2f}")
        1.39 2.09 3.08
        """
        find = lambda: profile_intervals.of_fit(
            self, model, Data(xdata, ydata, sigma, sigma_x), args, level, constraints
        )
        return keeping_digits(self, find)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each fit, and columns for each parameter and its error.

        >>> fit = jaxqn.curve_fit(lambda p, x: p["k"] * x, {"k": 1}, [1, 2, 3], [2, 4, 7])
        >>> print(list(fit.to_frame())[:4])
        ['k', 'k_error', 'chi_square', 'reduced_chi_square']
        """
        return frames.frame(table_of(self))

    def to_xarray(self) -> Any:
        """The columns of `to_frame` as an xarray Dataset, on the coordinates that `dims=` found.

        >>> import xarray
        >>> y = xarray.DataArray([[2, 1], [4, 2], [7, 3]], {"x": [1, 2, 3], "site": ["a", "b"]})
        >>> fits = jaxqn.curve_fit_batch(lambda p, x: p["k"] * x, {"k": 1}, y.x, y, dims="x")
        >>> print(f"{fits.to_xarray().k.sel(site='b'):.2f}")
        1.00
        """
        return frames.dataset(table_of(self))

    def __getitem__(self, index: Any) -> "Fit":
        shape = np.shape(self.status)
        index, labels = indexing.whole_index(index, shape), self.labels
        follows = labels is not None and labels.shape == shape and not is_traced(index)
        labels = labels[index] if labels is not None and follows else None
        return dataclasses.replace(indexing.taken(self, index), labels=labels)

    def __repr__(self) -> str:
        return text.text(*display.describe(self))

    def _repr_html_(self) -> str:
        return text.table(self.result, *display.describe(self))


def table_of(fit: Fit) -> frames.Table:
    if fit.loss == "likelihood":
        figures = {"fun": fit.result.fun, "aic": fit.aic, "bic": fit.bic}
    else:
        figures = {name: getattr(fit, name) for name in ("chi_square", "reduced_chi_square", "dof")}
    return frames.Table.of(fit.result, {"_error": fit.standard_errors}, figures, fit.labels)
