"""Results as tables of pandas and of xarray."""

import importlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.arrays.meshes import gathered
from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data.cubes import Labels, unnamed
from jaxqn.data.layout import Layout
from jaxqn.status import Status


class Table(NamedTuple):
    """Flat columns, with an entry for each problem."""

    columns: dict[str, np.ndarray]
    status: str  # the name of that column, which holds its codes
    labels: Labels

    @classmethod
    def of(
        cls, result: Any, companions: dict[str, PyTree], figures: dict, labels: Labels | None = None
    ) -> "Table":
        """`companions` are shaped like `x`, and named by their suffix."""
        if is_traced(result):
            raise TypeError("A table needs values. Make it outside `jit`, `vmap` and `grad`.")
        batch, layout = np.shape(result.status), result.state.solver.layout
        if labels is None or labels.shape != batch:
            labels = Labels.of(unnamed(len(batch)), batch, {})
        columns: dict[str, Any] = {}
        reserved = set(own := names(layout))

        def add(name: str, column: Any) -> str:
            # A parameter keeps its own name, unless a dim or a coordinate has it.
            while name in columns or name in reserved or name in taken:
                name += "_"
            columns[name] = np.ravel(gathered(column))
            return name

        taken = {*labels.dims, *labels.coords}
        others = {suffix: _by_variable(result, tree) for suffix, tree in companions.items()}
        for k, (name, column) in enumerate(zip(own, _by_variable(result, result.x), strict=True)):
            reserved.discard(name)
            add(name, column)
            for suffix, companion in others.items():
                add(name + suffix, companion[k])
        added = {name: add(name, column) for name, column in (figures | _outcome(result)).items()}
        return cls(columns, added["status"], labels)


def _by_variable(result: Any, tree: PyTree) -> list[np.ndarray]:
    pairs = zip(jax.tree.leaves(gathered(tree)), result.state.solver.layout.shapes, strict=True)
    count = np.size(result.status)
    return [
        row
        for leaf, shape in pairs
        for row in np.reshape(np.asarray(leaf), (count, math.prod(shape))).T
    ]


def _outcome(result: Any) -> dict[str, Any]:
    columns, run = {}, result.state.run
    if (found := run.point.constraints) is not None:
        labels = names(result.state.solver.space.limits.form, "multiplier")
        multipliers = np.reshape(gathered(found.multipliers), (-1, len(labels))).T
        columns = {"violation": result.violation} | dict(zip(labels, multipliers, strict=True))
    columns |= {} if run.tally is None else {"hits": result.hits}
    flat = np.any(_by_variable(result, result.flat), axis=0)
    columns |= {"success": result.success, "status": result.status, "flat": flat}
    return columns | {"nit": result.nit, "nfev": result.nfev}


def frame(table: Table) -> Any:
    pd, (columns, status, labels) = _imported("pandas", "to_frame"), table
    kinds = pd.Categorical.from_codes(columns[status], [kind.name for kind in Status])
    coords, has_names = labels.coords, labels.dims != unnamed(len(labels.dims))
    sizes = zip(labels.dims, labels.shape, strict=True)
    levels = [coords[dim][1] if dim in coords else range(size) for dim, size in sizes]
    index = None
    if len(levels) > 1:
        index = pd.MultiIndex.from_product(levels, names=labels.dims if has_names else None)
    elif has_names:
        index = pd.Index(levels[0], name=labels.dims[0])
    return pd.DataFrame(columns | {status: kinds}, index=index)


def dataset(table: Table) -> Any:
    xr, (columns, status, labels) = _imported("xarray", "to_xarray"), table
    columns = columns | {status: np.array([kind.name for kind in Status], object)[columns[status]]}
    arrays = {name: (labels.dims, np.array(a).reshape(labels.shape)) for name, a in columns.items()}
    return xr.Dataset(arrays, labels.coords)


def _imported(name: str, user: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"`{user}` needs {name}. Run `pip install {name}`, or install jaxqn with its "
            f"`{name}` extra."
        ) from error


def names(layout: Layout, root: str = "") -> list[str]:
    """Such as `rate`, `peak.width` and `x[2]`: text, whatever the keys are."""

    def step(key: Any) -> str:
        listed = isinstance(key, jax.tree_util.SequenceKey)
        return str(key) if listed else "." + jax.tree_util.keystr((key,), simple=True)

    found = []
    for (path, _), shape in zip(
        jax.tree.leaves_with_path(layout.numbered()), layout.shapes, strict=True
    ):
        stem = "".join(map(step, path))
        stem = stem[1:] if stem.startswith(".") and not root else (root or "x") + stem
        found += [stem + (str(list(place)) if place else "") for place in np.ndindex(shape)]
    return found
