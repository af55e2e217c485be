"""The options of a call with constraints, checked and turned into the parts of a solver."""

import dataclasses
from typing import Any

import numpy as np

from jaxqn.arrays.trees import PyTree
from jaxqn.curvature import lagrangian
from jaxqn.data.layout import Layout
from jaxqn.data.memory import MAX_BYTES
from jaxqn.report.results import State
from jaxqn.solve import methods
from jaxqn.spaces import box
from jaxqn.spaces.feasible import Feasible, Limits
from jaxqn.steps.interior_point.step import InteriorPoint


def parts(
    layout: Layout,
    limits: Limits,
    method: Any,
    bounds: tuple[Any, Any, Any],
    manifold: PyTree,
    earlier: State | None,
) -> tuple[Feasible, InteriorPoint]:
    """`bounds` are `lower`, `upper` and the mask of `fixed`."""
    if manifold is not None:
        raise ValueError(
            "`constraints` cannot be combined with `manifold`. State the manifold as equalities."
        )
    (lower, upper, fixed), count = bounds, limits.form.size
    storage = _storage(methods.resolve(method, layout.size))
    _check_size(layout, count)
    step = InteriorPoint(storage, np.bool(False), count)
    if earlier is not None:
        step = _continued(step, earlier.solver.step, same_method=method is None)
    limits = limits.as_vectors(layout.dtype)
    return Feasible(*box.bounds(layout, lower, upper), limits, fixed=fixed), step


def _storage(method: methods.Method) -> lagrangian.Storage:
    if type(method) in (methods.BFGS, methods.LBFGS) and method.h0 is None:
        if method == methods.BFGS():
            return lagrangian.Full()
        if method == methods.LBFGS(memory := getattr(method, "memory", 1)):
            return lagrangian.Limited(memory)
    raise ValueError(
        "With `constraints`, `method` must be 'bfgs', 'lbfgs' or `LBFGS(memory)`: the step has "
        f"a search and a safeguard of its own. It is {method!r:.60}."
    )


def _check_size(layout: Layout, count: int) -> None:
    n, most = layout.size, MAX_BYTES // layout.dtype.itemsize
    if count * (n + count) > most:
        allowed = int((np.sqrt(n * n + 4 * most) - n) / 2)
        raise ValueError(
            f"`constraints` has {count:,} entries, but with {n:,} variables the limit is "
            f"{allowed:,}: their dense matrices may take {MAX_BYTES >> 30} GiB. Give limits on "
            "single variables as `lower` and `upper`, which cost nothing."
        )


def _continued(step: InteriorPoint, before: Any, same_method: bool) -> InteriorPoint:
    if isinstance(before, InteriorPoint) and same_method:
        step = dataclasses.replace(step, storage=before.storage)
    is_alike = isinstance(before, InteriorPoint) and before.storage == step.storage
    if not (is_alike and before.count == step.count):
        raise ValueError(
            "`warm_start` comes from a run with another `method` or number of `constraints`. Pass "
            "the same as before, or start from its `x` alone."
        )
    return dataclasses.replace(step, warm=np.bool(True))
