"""Pictures of runs, batches and fits. Each takes `ax=` and returns the axes that it drew on."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "`jaxqn.plot` needs matplotlib. Run `pip install matplotlib`, or install jaxqn with its "
        "`plot` extra."
    ) from error

from jaxqn.checks import check_choice
from jaxqn.data import intake, precision
from jaxqn.data.readings import x_arrays
from jaxqn.fitting import prediction
from jaxqn.fitting.data import x_of
from jaxqn.fitting.fit import Fit, table_of
from jaxqn.loop.history import History
from jaxqn.report import frames, text
from jaxqn.report.results import Result
from jaxqn.status import Status
from jaxqn.tracing.trace import Source, as_it_is, trace_with_args

__all__ = ["batch", "convergence", "fit", "parameter_map", "path", "profile"]

Runs = Result | Sequence[Result] | Mapping[str, Result]
_QUANTITIES = {"gradient_norm": "largest entry of the gradient", "fun": "value"}
_GRID = 120
_PROFILE_LEVELS = 0.2, 0.45, 0.68, 0.85, 0.95, 0.99
_PANEL_DEPTH = 0.36  # how far the panel of residuals reaches below its axes, in their height


def convergence(result: Runs, *, y: str = "gradient_norm", ax: Axes | None = None) -> Axes:
    """The gradient norm, or with y="fun" the value, at each iteration.

    `result` is one run made with `history=True`, a batch, a list of runs, or a dict by label.

    >>> runs = {name: jaxqn.minimize(jnp.cosh, 3.0, method=name, history=True)
    ...         for name in ("bfgs", "newton")}
    >>> len(jaxqn.plot.convergence(runs).lines)
    2
    """
    if y not in _QUANTITIES:
        raise ValueError(f"`y` must be one of {tuple(_QUANTITIES)}, but it is {y!r}.")
    runs = _labelled(result)
    columns = [np.asarray(getattr(_history(run, "True"), y)) for run in runs.values()]
    ax = _axes(ax)
    for k, ((label, run), column) in enumerate(zip(runs.items(), columns, strict=True)):
        curves = column.reshape(-1, column.shape[-1])[:200, : np.max(run.nit) + 1]
        lines = ax.plot(curves.T, color=f"C{k}", alpha=max(len(curves) ** -0.5, 0.1))
        lines[0].set_label(label)
    values = np.concatenate([column.ravel() for column in columns])
    if (values > 0).any() and not (values < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel=_QUANTITIES[y])
    return _with_legend(ax)


def path(fun: Callable[..., Any], result: Runs, args: Any = (), *, ax: Axes | None = None) -> Axes:
    """The iterates of runs made with `history="x"`, over the contours of a function of two numbers.

    >>> fun = lambda x: (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2
    >>> result = jaxqn.minimize(fun, jnp.zeros(2), history="x")
    >>> jaxqn.plot.path(fun, result).get_xlabel()
    'x[0]'
    """
    runs = _labelled(result)
    layout = next(iter(runs.values())).state.solver.layout
    if layout.size != 2 or any(np.ndim(run.nit) for run in runs.values()):
        raise ValueError(f"`result` must be of single runs in two variables, but it has {layout}.")
    paths = {label: _iterates(run, layout)[: int(run.nit) + 1] for label, run in runs.items()}
    points = np.concatenate(list(paths.values()))
    margin = 0.15 * np.where(np.ptp(points, 0) > 0, np.ptp(points, 0), 1)
    ticks = np.linspace(points.min(0) - margin, points.max(0) + margin, _GRID)
    grid = np.stack(np.meshgrid(*ticks.T), -1).reshape(-1, 2)
    value = lambda x, *args: jax.tree.leaves(fun(x, *args))[0]
    trace = lambda: trace_with_args(value, layout, args, as_it_is, Source("fun", fun))
    heights = precision.keeping_digits(points, lambda: jax.vmap(trace())(grid.astype(layout.dtype)))
    heights = np.ma.masked_invalid(heights)
    # Levels by rank show a narrow valley as well as the walls around it.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.06, 0.98, 14) ** 2))

    ax = _axes(ax)
    ax.contour(*ticks.T, heights.reshape(_GRID, _GRID), levels, colors="0.55", linewidths=0.6)
    for k, (label, steps) in enumerate(paths.items()):
        ax.plot(*steps.T, ".-", color=f"C{k}", linewidth=1, label=label)
        ax.plot(*steps[-1], "*", color=f"C{k}", markersize=13)
    ax.set(xlabel=layout.entry(0), ylabel=layout.entry(1))
    return _with_legend(ax)


def batch(result: Result | Fit, *, ax: Axes | None = None) -> Axes:
    """How many iterations the problems of a batch took, stacked by status.

    >>> results = jax.vmap(lambda x0: jaxqn.minimize(jnp.cosh, x0))(jnp.arange(9.0))
    >>> jaxqn.plot.batch(results).get_ylabel()
    'problems'
    """
    result = result.result if isinstance(result, Fit) else result
    if np.ndim(result.nit) == 0 or np.size(result.nit) == 0:
        raise ValueError("`result` must be a batch, from `jax.vmap` or `minimize_batch`.")
    nit, status, tally = np.ravel(result.nit), np.ravel(result.status), text.tally(result.status)
    width = max(1, int(np.ceil((np.ptp(nit) + 1) / 60)))
    ax, failures = _axes(ax), itertools.cycle(("C3", "C1", "C4", "C5", "C6", "C7"))
    ax.hist(
        [nit[status == kind] for kind in tally],
        np.arange(nit.min() - 0.5, nit.max() + width + 0.5, width).tolist(),
        stacked=True,
        log=len(tally) > 1,  # so that a few failures among thousands can be seen
        color=["C0" if kind == Status.CONVERGED else next(failures) for kind in tally],
        label=[f"{kind.name} ({count:,})" for kind, count in tally.items()],
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(y=0.35)  # room for the legend
    ax.set(xlabel="iterations", ylabel="problems")
    return _with_legend(ax)


def fit(
    model: Callable[..., Any],
    fit: Fit,
    xdata: Any,
    ydata: Any,
    sigma: Any = None,
    *,
    args: Any = (),
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The data, the fitted curve with its confidence band and, in a panel below, the residuals.

    The panel is `ax.child_axes[0]`. A model that reads its neighbours in x, as a convolution does,
    is drawn through the data's own x. Observations with a NaN are left out. Data sets in dicts
    are drawn together, each in its own colour.

    >>> line, x, y = lambda p, x: p[0] + p[1] * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]
    >>> ax = jaxqn.plot.fit(line, jaxqn.curve_fit(line, [0, 1], x, y), x, y)
    >>> ax.child_axes[0].get_ylabel()
    'residual'
    """
    if np.ndim(fit.success):
        raise ValueError("`fit` must be a single fit, with `xdata` and `ydata` of one shape (n,).")
    drawn = [_drawing(fit, args, *each) for each in _data_sets(model, xdata, ydata, sigma)]
    ax = _axes(ax)
    panel = ax.inset_axes((0, -_PANEL_DEPTH, 1, 0.3), sharex=ax)
    panel.axhline(0, color="C1" if len(drawn) == 1 else "0.5", linewidth=1)
    for k, (name, x, y, errors, fitted, (grid, centre, spread)) in enumerate(drawn):
        dots: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 0.8, "color": f"C{k}"}
        # The curves of named sets take the colour of their data, and so need no label.
        color = "C1" if name is None else f"C{k}"
        labels = ("fit", f"{100 * level:g}% band") if name is None else (None, None)
        ax.errorbar(x, y, errors, label="data" if name is None else str(name), **dots)
        ax.plot(grid, centre, color=color, label=labels[0], zorder=3)
        panel.errorbar(x, y - fitted, errors, **dots)
        if np.isfinite(spread).any():
            reach = fit.multiplier(level) * spread
            band: dict[str, Any] = {"color": color, "alpha": 0.35, "linewidth": 0}
            ax.fill_between(grid, centre - reach, centre + reach, label=labels[1], **band)
    if _is_geometric(np.concatenate([each.x for each in drawn])):
        ax.set_xscale("log")
    ax.set_ylabel(getattr(ydata, "name", None) or "y")
    ax.tick_params(labelbottom=False)
    panel.set(xlabel=getattr(xdata, "name", None) or "x", ylabel="residual")
    # The panel has the x axis that is seen, so the label of the main axes is the panel's.
    vars(ax).update(set_xlabel=panel.set_xlabel, get_xlabel=panel.get_xlabel)
    if ax.figure.get_layout_engine() is None:  # nothing else will make room for the panel
        left, bottom, width, height = ax.get_position().bounds
        kept = height / (1 + _PANEL_DEPTH)
        ax.set_position((left, bottom + height - kept, width, kept))
    return _with_legend(ax)


def parameter_map(fits: Fit, name: str, *, ax: Axes | None = None, **style: Any) -> Axes:
    """An image of one parameter over a batch with two axes. Failed fits are left blank.

    `name` is any column of `to_frame`, such as "rate" or "rate_error". The axes have the
    coordinates that `dims=` found. `style` goes to matplotlib's `pcolormesh`.

    >>> cube = np.arange(6.0).reshape(2, 3, 1) + np.array([-0.1, 0.1])
    >>> fits = jaxqn.curve_fit_batch(lambda p, _: p["a"], {"a": 0}, [0, 1], cube, batch_dims=2)
    >>> jaxqn.plot.parameter_map(fits, "a").get_xlabel()
    'dim_1'
    """
    if np.ndim(fits.success) != 2:
        raise ValueError(
            f"`fits` must be a batch with two axes, but its shape is {np.shape(fits.success)}. "
            "Index it to choose a slice."
        )
    columns, _, labels = table_of(fits)
    check_choice("name", name, tuple(columns))
    image = np.ma.masked_invalid(np.reshape(columns[name], labels.shape).astype(float))
    image[~np.asarray(fits.success)] = np.ma.masked
    sizes, coords = zip(labels.dims, labels.shape, strict=True), labels.coords
    down, across = (coords[dim][1] if dim in coords else np.arange(size) for dim, size in sizes)
    ax = _axes(ax)
    ax.figure.colorbar(ax.pcolormesh(across, down, image, **style), ax=ax, label=name)
    ax.set(xlabel=str(labels.dims[1]), ylabel=str(labels.dims[0]))
    if labels.dims[0] not in coords:  # rows without coordinates run downwards, as in an image
        ax.invert_yaxis()
    return ax


def profile(
    model: Callable[..., Any],
    fit: Fit,
    name: str,
    *data: Any,
    ax: Axes | None = None,
    **more: Any,
) -> Axes:
    """How the fit worsens as one parameter is moved and the others are refitted.

    The rise is in units in which a standard error gives 1, and is drawn beside the parabola that
    the error bar assumes. `name` is as in `to_frame`. `data` and `more` are the arguments that
    `fit.profile_intervals` takes after the model.

    >>> model, t, y = lambda p, t: jnp.exp(-t / p["tau"]), [1, 2, 3, 4], [0.7, 0.3, 0.3, 0.1]
    >>> fit = jaxqn.curve_fit(model, {"tau": 1}, t, y)
    >>> jaxqn.plot.profile(model, fit, "tau", t, y).get_xlabel()
    'tau'
    """
    layout = fit.result.state.solver.layout
    check_choice("name", name, names := tuple(frames.names(layout)))
    own = lambda tree: layout.flatten(tree, np)[names.index(name)]
    intervals: Callable[..., tuple] = fit.profile_intervals  # mypy cannot place `*data`
    ends = [intervals(model, *data, level=level, **more) for level in _PROFILE_LEVELS]
    low, high = np.array([list(map(own, pair)) for pair in ends]).T
    rises = np.array([fit.multiplier(level) for level in _PROFILE_LEVELS]) ** 2
    places, rises = np.r_[low[::-1], own(fit.x), high], np.r_[rises[::-1], 0, rises]
    # An end that has stopped at a bound is no point of the profile.
    space = fit.result.state.solver.space
    sides = (getattr(space, side, np.inf) for side in ("lower", "upper"))
    bounds = [np.broadcast_to(side, layout.size)[names.index(name)] for side in sides]
    shown = np.isfinite(places) & (~np.isin(places, bounds) | (rises == 0))
    ax = _axes(ax)
    ax.plot(places[shown], rises[shown], "o-", markersize=3, label="profile")
    if np.isfinite(error := own(fit.standard_errors)):
        steps = np.linspace(-1, 1, _GRID) * rises[0] ** 0.5
        ax.plot(own(fit.x) + steps * error, steps**2, "--", color="0.5", label="standard error")
    ax.set(xlabel=name, ylabel="rise")
    return _with_legend(ax)


class _Drawing(NamedTuple):
    name: Any
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    fitted: np.ndarray
    curve: prediction.Curve


def _data_sets(model: Callable[..., Any], xdata: Any, ydata: Any, sigma: Any) -> list[tuple]:
    """For each: its name, its curve as a model of its own x, and its x, y and sigma."""
    if not isinstance(ydata, Mapping):
        return [(None, model, xdata, ydata, sigma)]

    def alone(name: Any) -> Callable[..., Any]:
        if not isinstance(xdata, Mapping):
            return lambda p, x, *args: model(p, x, *args)[name]
        others = intake.jax_floats(x_arrays(xdata))
        return lambda p, x, *args: model(p, others | {name: x}, *args)[name]

    return [(k, alone(k), x_of(xdata, k), y, x_of(sigma, k)) for k, y in ydata.items()]


def _drawing(
    fit: Fit, args: Any, name: Any, model: Callable, xdata: Any, ydata: Any, sigma: Any
) -> _Drawing:
    x, y = _values(xdata, "xdata"), _values(ydata, "ydata")
    sigma = None if sigma is None else _values(sigma, "sigma")
    if x.ndim != 1 or y.shape != x.shape:
        raise ValueError("`fit` must be a single fit, with `xdata` and `ydata` of one shape (n,).")
    if np.ndim(sigma) > 1:
        sigma = np.sqrt(np.diag(sigma))
    kept = ~np.isnan(x + y + (0 if sigma is None else sigma))
    find = lambda: prediction.through(model, fit, intake.as_array(xdata, "xdata", gaps=True), args)
    precision.keeping_digits(fit, lambda: precision.warn_of_loss(y, "ydata"))
    fitted, curve = precision.keeping_digits(fit, find)
    shown = (curve.x >= x[kept].min(initial=np.inf)) & (curve.x <= x[kept].max(initial=-np.inf))
    sigma = None if sigma is None else np.broadcast_to(sigma, x.shape)[kept]
    curve = prediction.Curve(*(part[shown] for part in curve))
    return _Drawing(name, x[kept], y[kept], sigma, fitted[kept], curve)


def _is_geometric(x: np.ndarray) -> bool:
    """Whether x spans decades, and is spread more evenly in its logarithm."""
    x = np.unique(x)
    if x.size < 3 or x[0] <= 0 or x[-1] < 100 * x[0]:
        return False
    widest_gap = lambda places: np.diff(places).max() / np.ptp(places)
    return bool(widest_gap(np.log(x)) < widest_gap(x) / 2)


def _values(data: Any, name: str) -> np.ndarray:
    """With NaN for what is masked or missing, which is not drawn."""
    return np.asarray(intake.as_array(data, name, gaps=True), float)


def _iterates(result: Result, layout: Any) -> np.ndarray:
    iterates = _history(result, '"x"').x
    return np.asarray(
        precision.keeping_digits(iterates, lambda: jax.vmap(layout.flatten)(iterates))
    )


def _labelled(result: Runs) -> dict[str, Result]:
    if isinstance(result, Result | Fit):
        runs: Mapping = {"_": result}  # matplotlib keeps this label out of the legend
    elif isinstance(result, Mapping):
        runs = result
    else:
        runs = {f"run {k}": run for k, run in enumerate(result, 1)}
    return {str(name): run.result if isinstance(run, Fit) else run for name, run in runs.items()}


def _history(result: Result, option: str) -> History:
    if result.history is None or (option != "True" and result.history.x is None):
        raise ValueError(f"This plot needs the run's history. Solve with `history={option}`.")
    return result.history


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    if plt.get_fignums() and not plt.gcf().axes:  # the user has just made a figure to draw in
        return plt.gca()
    return plt.subplots(figsize=(6, 4), layout="constrained")[1]


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
