"""What a fit hands back."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import blank, where
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.data.precision import keeping_digits
from jaxqn.fitting import display, profile_intervals
from jaxqn.inference import likelihood
from jaxqn.inference.error_bars import Details
from jaxqn.problem.observations import Data
from jaxqn.report import frames, text
from jaxqn.report.results import Copyable, Result


@node
class Fit(Copyable):
    """The outcome of `curve_fit` or `least_squares`, or of a batch of them. It is a pytree.

    A standard error is inf where the data do not determine the parameter, NaN where it cannot be
    had for another reason, and zero where the parameter is fixed. The display gives the reason.

    >>> fit = jaxqn.curve_fit(lambda p, x: p["a"], {"a": 0, "b": 0}, [0, 1], [1, 3])
    >>> print(fit.standard_errors["b"])
    inf
    """

    result: Result  # of the minimisation; its `fun` is the sum of the loss
    # In the order of `jax.tree.leaves(x)`, each leaf ravelled. None without error bars.
    covariance: Any
    dof: Array  # observations less determined parameters
    absolute_sigma: bool = static()
    details: Details | None = None  # internal
    loss: str = static(default="linear")

    @property
    def x(self) -> PyTree:
        return self.result.x

    @property
    def success(self) -> Array:
        return self.result.success

    @property
    def status(self) -> Array:
        return self.result.status

    @property
    def flat(self) -> PyTree:
        """Shaped like `x`: True where a parameter has stopped affecting the fit."""
        return self.result.flat

    @property
    def message(self) -> str:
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
        """The sum of the squared weighted residuals. With the Poisson loss, the deviance."""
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
        return keeping_digits(self, lambda: where(dof > 0, ratio(), blank()))

    def multiplier(self, level: float = 0.95) -> Array:
        """How many standard errors an interval spans each way: Student's t, or normal."""
        return likelihood.quantile(level, None if self.absolute_sigma else self.dof)

    def confidence_intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends, each shaped like `x`."""
        ends = lambda: likelihood.intervals(self.x, self.standard_errors, self.multiplier(level))
        return keeping_digits(self, ends)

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

        The fit remembers its loss, its bounds and what was fixed. Gaps are left out. For a fit
        by `least_squares`, give only its function and `args=`. Give any `constraints` again too.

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
        figures = {
            name: getattr(self, name) for name in ("chi_square", "reduced_chi_square", "dof")
        }
        return frames.of(self.result, {"_error": self.standard_errors}, figures)

    def __repr__(self) -> str:
        return text.text(*display.describe(self))

    def _repr_html_(self) -> str:
        return text.table(self.result, *display.describe(self))
