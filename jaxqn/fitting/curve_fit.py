"""`curve_fit`: check the call, then hand over."""

from collections.abc import Callable
from typing import Any

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data import intake, labels
from jaxqn.data.layout import Layout
from jaxqn.execution.contexts import in_any_context
from jaxqn.fitting import data as datas
from jaxqn.fitting import least_squares, models, scipy_hints
from jaxqn.fitting.choices import Choices, choices_of
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.problem import Problem
from jaxqn.problem import data_sets, orthogonal_distance
from jaxqn.problem.observations import Data
from jaxqn.status import Status


@scipy_hints.explaining
@labels.with_named_start("p0")
def curve_fit(
    model: Callable[..., Any],
    p0: PyTree,
    xdata: PyTree,
    ydata: Any,
    sigma: Any = None,
    args: Any = (),
    loss: str = "linear",
    f_scale: Any = 1.0,
    *,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    sigma_x: Any = None,
    errors: str | None = "classical",
    groups: Any = None,
    **options: Any,
) -> Fit:
    """Fit `model(p, xdata, *args)` to `ydata`. It works under `jit`, `vmap` and `grad`.

    Args:
        p0: The starting parameters: any real pytree. A plain list of numbers becomes an array.
            So does a pandas Series, unless the model reads it by name.
        xdata: Arrays, lists, pandas columns or frames, or a pytree of them. Whole numbers become
            floats, unless the model uses them as indices.
        ydata: An array, or a dict of data sets of any lengths. `model` then returns such a dict.
        sigma: The standard deviation of each observation, or their covariance matrix. For data
            sets, a dict of those.
        args: Further arguments of `model`, as in `minimize`.
        loss: "linear" for least squares. "soft_l1", "huber", "cauchy" and "arctan" give outliers
            less weight, as in SciPy. "poisson" is the likelihood of counts.
        f_scale: For a robust loss, the weighted residual at which outliers begin.
        absolute_sigma: Whether `sigma` is known. If not, it gives relative weights, and its
            scale is estimated from the residuals, as it always is under a robust loss.
        nan_policy: "raise" refuses missing values. "omit" leaves those observations out, so
            that series of different lengths, padded with NaN, can share a batch.
        sigma_x: The standard deviation of each x, for orthogonal distance regression. If `xdata`
            is a pytree it may follow that, and what it leaves out is exact.
        errors: "classical" trusts `sigma`, up to its scale. "robust" is the sandwich estimate HC1,
            which holds for noise of any unequal variance. None skips the error bars.
        groups: For robust errors, labels shaped like `ydata`. Noise may then be correlated
            between observations of the same label.
        **options: Those of `minimize`, such as `lower`, `upper`, `fixed`, `starts` or `maxiter`.
            Without a `method` or `constraints`, the fit is by Levenberg and Marquardt's method, in
            up to 10,000 iterations. The function of a constraint is `fun(p, *args)`.

    >>> x, y = [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
    >>> fit = jaxqn.curve_fit(lambda p, x: p[0] + p[1] * x, [0, 1], x, y)
    >>> print(f"{fit.x[1]:.2f} +- {fit.standard_errors[1]:.2f}")
    1.94 +- 0.09
    """
    choices = choices_of(loss, absolute_sigma, nan_policy, errors)
    labels.check_fit(
        {"ydata": ydata, "xdata": xdata, "sigma": sigma, "args": args, "groups": groups}, set(), 0
    )
    given = Data(xdata, ydata, sigma, sigma_x)
    options["groups"] = groups
    return _fit(model, choices, least_squares.parameters(p0), given, args, f_scale, options)


@in_any_context()
def _fit(
    model: Callable,
    choices: Choices,
    p0: PyTree,
    given: Data,
    args: Any,
    f_scale: Any,
    options: dict,
) -> Fit:
    p0 = intake.start(p0, "p0")
    pose = lambda p0, choices: Problem.of(model, p0, given, args, f_scale, choices)
    fit = least_squares.solve(model, pose, p0, args, choices, options)
    if given.sigma_x is not None and not is_traced(fit) and fit.status == Status.NONFINITE_START:
        _check_independent(model, fit.x, given, args)
    return fit


def _check_independent(function: Callable, p: PyTree, given: Data, args: Any) -> None:
    """Only values can show that a model reads the x of other points, so this follows a failure."""
    layout, data = Layout.of(p), datas.collect(given, omit=True)
    model, sets, _ = models.of_curve(
        function, layout, given.x, args, data, False, orthogonal_distance.coupling
    )
    marks = zip(data_sets.split(sets, model(layout.flatten(p))[0]), data.values(), strict=True)
    if any(each.sigma_x is not None and (part == 1).any() for part, each in marks):
        raise ValueError(
            "`sigma_x` needs a `model` whose value at a point depends on that point's x alone, but "
            "this one reads the others, as a convolution or `x.mean()` does. Pass what it needs of "
            "them through `args`, or give each x a parameter of its own in `least_squares`."
        )
