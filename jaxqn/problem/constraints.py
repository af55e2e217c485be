"""The user's constraints, and an objective that is evaluated together with them."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, T, node, static
from jaxqn.data.layout import Layout
from jaxqn.problem import jacobians
from jaxqn.problem.objective import Constraints, Objective, Point
from jaxqn.tracing.programs import Traced
from jaxqn.tracing.trace import Source, trace_with_args


@node
class Constraint:
    """`lower <= fun(x, *args) <= upper`, with the objective's `args`.

    `fun` gives a scalar or an array, to which the limits are broadcast. None or an infinity leaves
    a side open, and equal limits make an equality. The limits are data: they can be traced, mapped
    and differentiated.

    >>> budget = jaxqn.Constraint(jnp.sum, upper=1)
    >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), constraints=budget)
    >>> print(result.x.round(3), result.multipliers.round(3))
    [0.5 0.5] -1.0
    """

    fun: Callable[..., Any] = static()
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        # As a list, a limit would be a pytree of scalars, which `vmap` could not map.
        for side, open_side in (("lower", -np.inf), ("upper", np.inf)):
            if isinstance(limit := getattr(self, side), list | tuple):
                entries = [open_side if entry is None else entry for entry in limit]
                traced = any(isinstance(entry, jax.Array) for entry in jax.tree.leaves(entries))
                object.__setattr__(self, side, (jnp if traced else np).asarray(entries))


def is_constraint(item: Any) -> bool:
    return isinstance(item, Constraint)


def listed(constraints: PyTree) -> dict[str, Constraint]:
    """Each by the name under which Python would reach it."""
    pairs = jax.tree.leaves_with_path(constraints, is_leaf=is_constraint)
    named = {"constraints" + jax.tree_util.keystr(path): item for path, item in pairs}
    for name, item in named.items():
        if not (is_constraint(item) and callable(item.fun)):
            raise TypeError(
                f"`{name}` must be a `jaxqn.Constraint(fun, lower, upper)`, but it is "
                f"{item!r:.60}. For SciPy's forms, use `jaxqn.scipy.minimize`."
            )
    return named


def constrained(objective: T, constraints: PyTree, layout: Layout, args: Any) -> T:
    """An objective, or the problem of a fit, with the program of any constraints attached."""
    if not (named := listed(constraints)):
        return objective
    structure: Any = jax.tree.structure(constraints, is_leaf=is_constraint)

    def values(x: PyTree, *args: Any) -> PyTree:
        return structure.unflatten(
            [_real(name, each.fun(x, *args)) for name, each in named.items()]
        )

    source = Source("constraints", next(iter(named.values())).fun)
    traced = trace_with_args(values, layout, args, _with_jacobian, source)
    own = cast(Any, objective)
    if own.program.coupling.axes or traced.program.coupling.axes:
        raise ValueError(
            "`constraints` cannot be combined with a collective of x over a named axis. Stack the "
            "members' variables in one problem."
        )
    return dataclasses.replace(own, constraints=traced if traced.program.outputs[1].size else None)


def form_of(constraints: Traced) -> Layout:
    """Where each constraint lies in the vector of them all."""
    return Layout.of(constraints.program.outputs[0], "constraints")


def evaluate(objective: Objective, x: Array, differentiable: bool = False) -> Point:
    """The objective, and the constraints with their Jacobian."""
    assert objective.constraints is not None
    tree, jacobian = objective.constraints(x)
    values = form_of(objective.constraints).flatten(tree)
    point = objective.point(x) if differentiable else objective.evaluate(x)
    return point._replace(
        constraints=Constraints.of(values.astype(x.dtype), jacobian.astype(x.dtype))
    )


def values_of(objective: Objective, x: Array) -> Array:
    """Of the constraints alone, which are differentiated by their own rules."""
    assert objective.constraints is not None
    return form_of(objective.constraints).flatten(objective.constraints.plain(x)).astype(x.dtype)


def _with_jacobian(values: Callable[[PyTree], PyTree], layout: Layout, vector: Array) -> tuple:
    shapes = jax.eval_shape(lambda vector: values(layout.unflatten(vector)), vector)
    if not (count := sum(leaf.size for leaf in jax.tree.leaves(shapes))):
        return None, jnp.zeros((0, vector.size), vector.dtype)
    form = Layout.of(shapes, "constraints")
    flat = lambda vector: form.flatten(values(layout.unflatten(vector)))
    found, columns = jacobians.in_the_cheaper_mode(flat, vector, count)
    return form.unflatten(found), columns.T


def _real(name: str, output: Any) -> Array:
    try:
        values = jnp.asarray(output)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(
            f"The function of `{name}` must return real numbers, as a scalar or one array, but it "
            f"returned {output!r:.60}. Give the quantity itself, and its limits as `lower` and "
            "`upper`."
        )
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
