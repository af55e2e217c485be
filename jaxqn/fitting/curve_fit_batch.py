"""`curve_fit_batch`: a table or an image cube, as the rows that the batch driver takes."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree
from jaxqn.batch import driver, job
from jaxqn.batch.chunks import OnCall, Stages
from jaxqn.batch.grids import Grid
from jaxqn.checks import check_count
from jaxqn.data import cubes, intake, labels
from jaxqn.data.layout import Layout
from jaxqn.execution.contexts import in_any_context
from jaxqn.fitting import scipy_hints, solving
from jaxqn.fitting.choices import choices_of, settled
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.global_fit import options as global_options
from jaxqn.fitting.global_fit import solving as global_solving
from jaxqn.fitting.least_squares import parameters
from jaxqn.fitting.problem import Problem
from jaxqn.inference import sandwich
from jaxqn.problem.constraints import constrained
from jaxqn.problem.observations import Data

_STAGES = Stages(solving.attempt, solving.complete, (solving.attempt_by, solving.complete_by))


@scipy_hints.explaining
@labels.with_named_start("p0")
@in_any_context()
def curve_fit_batch(
    model: Callable[..., Any],
    p0: PyTree,
    xdata: PyTree,
    ydata: Any,
    sigma: Any = None,
    *,
    batch_dims: int = 1,
    dims: Any = None,
    mapped: str | Iterable[str] = (),
    shared: Any = None,
    mask: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    args: Any = (),
    loss: str = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    sigma_x: Any = None,
    errors: str | None = "classical",
    groups: Any = None,
    **options: Any,
) -> Fit:
    """Many fits of one model, on every core or device, in bounded memory.

    It runs as `minimize_batch` does, so the data may be memory-mapped, and Ctrl-C returns what is
    finished. Bad data in one fit, such as a NaN that is not to be omitted, fails that fit alone.

    Args:
        ydata: Its first `batch_dims` axes run over the fits, and so do those of the result.
        dims: For `ydata` from xarray, in place of `batch_dims`: the dim or dims of one data set.
            The others run over the fits. Every labelled argument is aligned by its dims and
            coordinates, and is mapped if it has one of those. `to_xarray` gives them back.
        mapped: The names of the other arguments that have those axes, like `("p0", "sigma")`.
            All the rest are common to the fits.
        shared: Parameters that all rows have in common, named as for `fixed`. This makes one
            global fit. Each row repeats their values, and has its marginal errors and its own χ².
            A row that cannot be fitted fails alone, and is left out.
        mask: Shaped like those axes. Where it is False, the status is NOT_RUN.
        mesh, progress, chunk_size: As in `minimize_batch`.
        args, loss, f_scale, absolute_sigma, nan_policy, sigma_x, errors, groups: As in `curve_fit`.
        **options: As in `curve_fit`.

    >>> t = np.arange(8.0)
    >>> cube = np.random.default_rng(0).poisson(900 * np.exp(-t / 2), (3, 4, 8))
    >>> decay = lambda p, t: p["height"] * jnp.exp(-t / p["tau"])
    >>> start = {"height": 500, "tau": 1}
    >>> fits = jaxqn.curve_fit_batch(decay, start, t, cube, batch_dims=2, loss="poisson")
    >>> print(fits.x["tau"].shape, fits.success.all(), fits.x["tau"].mean().round(1))
    (3, 4) True 2.0
    """
    check_count("batch_dims", batch_dims, least=1)
    choices = choices_of(loss, absolute_sigma, nan_policy, errors)
    resources = job.Resources(mesh, progress, chunk_size).checked()
    inputs = {"p0": parameters(p0), "xdata": xdata, "ydata": ydata, "sigma": sigma}
    inputs |= {
        "args": intake.as_args(args),
        "f_scale": f_scale,
        "sigma_x": sigma_x,
        "groups": groups,
    }
    names = {"ydata", *([mapped] if isinstance(mapped, str) else mapped)}
    if unknown := sorted(name for name in names if (inputs | options).get(name) is None):
        raise ValueError(f"`mapped` has {unknown}, but no such argument is given.")
    sandwich.check_wanted(errors, groups)
    found = None
    if dims is not None:
        given, names, found = cubes.aligned(inputs | options | {"mask": mask}, dims, names)
        inputs, options = ({name: given[name] for name in each} for each in (inputs, options))
        batch_dims, mask, names = len(found.dims), given["mask"], names - {"mask"}
    labels.check_fit(inputs | options | {"mask": mask}, names | {"mask"}, batch_dims)
    inputs["groups"] = sandwich.numbered(inputs["groups"])
    for given in (inputs, options):
        given.update({name: _arrays(given[name], name) for name in names if name in given})
    choices, options = settled(choices, options)
    grid = _grid(inputs["ydata"], batch_dims, mask)
    if grid.traced_mask is not None:  # a fit of NaN ends at once
        inputs["ydata"] = jax.tree.map(lambda y: _masked(y, grid), inputs["ydata"])
    sharing = None
    if shared is not None:
        starts, layout = global_options.a_start_each(inputs["p0"], grid.shape, "p0" in names)
        if sharing := global_options.Sharing.of(shared, layout, options, names, errors):
            inputs["p0"], options = starts, options | sharing.for_rows(layout)
            choices = dataclasses.replace(choices, errors=None)

    def pose(layout: Layout, row: dict[str, Any]) -> Problem:
        data = Data(row["xdata"], row["ydata"], row["sigma"], row["sigma_x"])
        try:
            problem = Problem.of(model, row["p0"], data, row["args"], row["f_scale"], choices)
        except (TypeError, ValueError) as error:
            if forgotten := _with_a_row_each(row, grid):
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(_forgotten(forgotten, names, grid, error)) from error
            raise
        problem = problem.in_clusters(row["groups"])
        return constrained(problem, options.get("constraints"), layout, row["args"])

    in_axes = dict.fromkeys(names if sharing is None else {*names, "p0"}, 0)
    batch = job.prepare(model, pose, inputs, options, in_axes, resources, grid)
    if sharing is None or len(batch.split.rows[0]) == 0:
        fits = _run(batch, solving.whole)
    else:
        fits = global_solving.solve(batch, sharing, _run)
    return dataclasses.replace(grid.arranged(fits), labels=found)


def _run(batch: job.Job, function: OnCall) -> Any:
    in_stages = function is solving.whole and solving.can_split(batch.solver)
    return driver.run(batch, function, _footprint, _STAGES if in_stages else None)


def _masked(y: Any, grid: Grid) -> Array:
    y = intake.as_floats(jnp.asarray(y))
    wanted = jnp.reshape(grid.traced_mask, grid.shape + (1,) * (y.ndim - len(grid.shape)))  # type: ignore[arg-type]
    return where(wanted, y, jnp.nan)


def _grid(ydata: Any, batch_dims: int, mask: Any) -> Grid:
    y = max(jax.tree.leaves(ydata), key=np.ndim)
    if batch_dims >= y.ndim:
        raise ValueError(
            f"`batch_dims={batch_dims}` leaves no axis of `ydata`, of shape {y.shape}, for the "
            "observations. For one fit, use `curve_fit`."
        )
    return Grid.of(y.shape[:batch_dims], mask)


def _with_a_row_each(shared: dict[str, Any], grid: Grid) -> list[str]:
    """The inputs that are not mapped, and yet begin with the axes of the batch."""
    begins = lambda v: not intake.is_row(v) and np.shape(v)[: len(grid.shape)] == grid.shape
    arrays = lambda tree: jax.tree.leaves(tree, intake.is_number_list)
    return [name for name, tree in shared.items() if any(map(begins, arrays(tree)))]


def _forgotten(forgotten: list[str], mapped: set[str], grid: Grid, error: Exception) -> str:
    names = tuple(sorted(mapped.union(forgotten) - {"ydata"}))
    return (
        f"The shape of {' and '.join(f'`{name}`' for name in forgotten)} begins with {grid.shape}, "
        f"as `ydata`'s does. If there is a row for each fit, pass `mapped={names}`. Shared by all "
        f"fits, it gave: {error!s:.150}"
    )


def _arrays(tree: PyTree, name: str) -> PyTree:
    if name in ("warm_start", "constraints"):
        return tree
    if name in ("ydata", "sigma", "sigma_x"):
        if isinstance(tree, Mapping):
            return {
                key: None if part is None else _arrays(part, name) for key, part in tree.items()
            }
        return intake.as_array(tree, name, gaps=True)

    def convert(leaf: Any, label: str) -> Any:
        is_array = hasattr(leaf, "shape") or intake.is_number_list(leaf)
        return intake.as_array(leaf, label, gaps=name == "xdata") if is_array else leaf

    is_list = lambda value: intake.is_number_list(value) and not (name == "args" and value is tree)
    return intake.map_named(convert, tree, name, is_list)


def _footprint(problem: Problem, *_: Any) -> PyTree:
    return jax.tree.map(jnp.zeros_like, problem.program.outputs)
