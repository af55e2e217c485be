"""Results as pandas tables."""

import math
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.meshes import gathered
from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data.layout import Layout
from jaxqn.status import Status


def of(result: Any, companions: dict[str, PyTree], figures: dict[str, Any]) -> Any:
    """A row for each problem. `companions` are shaped like `x`, and named by their suffix."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "`to_frame` needs pandas. Run `pip install pandas`, or install jaxqn with its "
            "`pandas` extra."
        ) from error
    if is_traced(result):
        raise TypeError("`to_frame` needs values. Call it outside `jit`, `vmap` and `grad`.")
    batch, layout = np.shape(result.status), result.state.solver.layout
    count, names = math.prod(batch), _names(layout)
    columns: dict[str, Any] = {}

    def add(name: str, column: Any) -> None:
        while name in columns or name in reserved:  # a parameter keeps its own name
            name += "_"
        columns[name] = column

    def by_variable(tree: PyTree) -> list[np.ndarray]:
        pairs = zip(jax.tree.leaves(gathered(tree)), layout.shapes, strict=True)
        return [
            row
            for leaf, shape in pairs
            for row in np.reshape(np.asarray(leaf), (count, math.prod(shape))).T
        ]

    reserved, others = set(names), {suffix: by_variable(t) for suffix, t in companions.items()}
    for k, (name, column) in enumerate(zip(names, by_variable(result.x), strict=True)):
        reserved.discard(name)
        add(name, column)
        for suffix, companion in others.items():
            add(name + suffix, companion[k])
    if (found := result.state.run.point.constraints) is not None:
        labels = _names(result.state.solver.space.limits.form, "multiplier")
        multipliers = np.reshape(gathered(found.multipliers), (count, len(labels))).T
        figures = figures | {"violation": result.violation}
        figures |= dict(zip(labels, multipliers, strict=True))
    status = pd.Categorical.from_codes(
        np.ravel(gathered(result.status)), [kind.name for kind in Status]
    )
    flat = np.any(by_variable(result.flat), axis=0)
    outcome = {"success": result.success, "status": status, "flat": flat}
    for name, column in (figures | outcome | {"nit": result.nit, "nfev": result.nfev}).items():
        add(name, column if column is status else np.ravel(gathered(column)))
    index = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
    return pd.DataFrame(columns, index=index)


def _names(layout: Layout, root: str = "") -> list[str]:
    """Such as `rate`, `peak.width` and `x[2]`: text, whatever the keys are."""

    def step(key: Any) -> str:
        listed = isinstance(key, jax.tree_util.SequenceKey)
        return str(key) if listed else "." + jax.tree_util.keystr((key,), simple=True)

    names = []
    for (path, _), shape in zip(
        jax.tree.leaves_with_path(layout.numbered()), layout.shapes, strict=True
    ):
        stem = "".join(map(step, path))
        stem = stem[1:] if stem.startswith(".") and not root else (root or "x") + stem
        names += [stem + (str(list(place)) if place else "") for place in np.ndindex(shape)]
    return names
