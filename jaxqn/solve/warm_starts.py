"""Starting a run with the curvature of an earlier one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn.data.layout import Layout
from jaxqn.loop.state import Solver
from jaxqn.report.results import Result, State
from jaxqn.spaces.orthant import Orthant
from jaxqn.steps.quasi_newton import QuasiNewton


def earlier_state(warm_start: Any, layout: Layout) -> State | None:
    """The state behind the option `warm_start`, checked against the new problem."""
    state = warm_start.state if isinstance(warm_start, Result) else warm_start
    if state is None:
        return None
    if not isinstance(state, State):
        raise TypeError(f"`warm_start` must be an earlier result, but it is {state!r:.60}.")
    theirs = state.solver.layout
    if (theirs.structure, theirs.shapes, theirs.size) != (
        layout.structure,
        layout.shapes,
        layout.size,
    ):
        raise ValueError(
            f"`warm_start` comes from a problem in {theirs}, but `x0` has {layout}. Leave it out "
            "or use a result of the same shape."
        )
    if np.ndim(state.nit):
        raise ValueError(
            f"`warm_start` is a batch of shape {np.shape(state.nit)}. Map over it with `jax.vmap`."
        )
    return state


def continued(step: QuasiNewton, earlier: State, same_method: bool) -> QuasiNewton:
    """The step of the new run. With `same_method` it is the earlier run's own."""
    before = earlier.solver.step
    if same_method and isinstance(earlier.solver.space, Orthant):
        raise ValueError("`warm_start` comes from OWLQN. Pass `method=jaxqn.OWLQN(l1)` again.")
    if not (isinstance(before, QuasiNewton) and (same_method or _kind(before) == _kind(step))):
        raise ValueError(
            "`warm_start` comes from another method, or one with other options. Pass the same "
            "`method` as before."
        )
    return dataclasses.replace(before if same_method else step, needs_scale=np.False_)


def _kind(step: QuasiNewton) -> Any:
    """Two steps can share a curvature if this is the same."""
    return jax.tree.structure(dataclasses.replace(step.estimate, h0=None)), step.estimate.h0 is None


def inherit(earlier: State, solver: Solver) -> Any:
    """The earlier run's curvature, in the precision of the new one."""
    x = jax.ShapeDtypeStruct((solver.layout.size,), solver.layout.dtype)
    curvature = earlier.run.curvature
    if earlier.solver.layout.dtype == x.dtype:
        return curvature
    step: Any = solver.step
    blank = dataclasses.replace(step.estimate, h0=None) if isinstance(step, QuasiNewton) else step
    shapes = jax.eval_shape(blank.init, x)
    return jax.tree.map(lambda leaf, shape: leaf.astype(shape.dtype), curvature, shapes)
