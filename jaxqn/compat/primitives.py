"""JAX's primitives by name, in the groups that the checks need, and what their parameters mean.

A name that JAX drops would make a check pass in silence, so a test looks every one of them up.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxqn.compat.jaxprs import Operation


def _names(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


ADD, DIVIDE, POWER, SELECT, CONVERT = "add", "div", "pow", "select_n", "convert_element_type"
DOT = "dot_general"
ELEMENTWISE = _names(
    """add sub mul div neg abs max min square integer_pow pow sqrt rsqrt exp expm1 log log1p
    logistic tanh erf erfc sin cos atan atan2 sign is_finite convert_element_type lt le gt ge eq ne
    select_n and or not xor shift_right_arithmetic shift_right_logical"""
)
# These take entries out of their first input by an index.
LOOKUPS = _names("dynamic_slice gather")
# These pass the entries of their first input on unchanged.
MOVES = LOOKUPS | _names("broadcast_in_dim reshape slice squeeze transpose")
# On whole numbers these are exact modulo the range of their type, even after an overflow.
MODULAR = MOVES | _names(
    """add sub mul neg square integer_pow reduce_sum reduce_prod cumsum cumprod dot_general
    concatenate pad rev select_n split stack unstack"""
)
# These take floats as well as whole numbers, but not with the same meaning or accuracy.
NOT_IN_FLOATS = _names("rem bitcast_convert_type")
CONTROL_FLOW = _names("while scan cond")

# Arithmetic on single floats, in NumPy.
SCALAR_STEPS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "div": lambda a, b, **_: a / b,
    "pow": lambda a, b, **_: a**b,
    "integer_pow": lambda a, y, **_: a**y,
    "neg": lambda a, **_: -a,
    "sqrt": lambda a, **_: np.sqrt(a),
    "log": lambda a, **_: np.log(a),
    "convert_element_type": lambda a, **_: a,
}
SUMS, PRODUCTS = _names("add sub"), _names("mul div")

# What JAX does to an index on its way to a lookup, in NumPy.
INDEX_STEPS: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: np.less(a, b),
    "add": lambda a, b, **_: np.add(a, b),
    "sub": lambda a, b, **_: np.subtract(a, b),
    "mul": lambda a, b, **_: np.multiply(a, b),
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda a, new_dtype, **_: np.asarray(a, new_dtype),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
}

# How a vector is taken apart, in NumPy. Each gives a list.
PIECES: dict[str, Callable[..., Any]] = {
    "slice": lambda a, start_indices, limit_indices, strides: [
        a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]
    ],
    "squeeze": lambda a, dimensions: [a.squeeze(dimensions)],
    "reshape": lambda a, new_sizes, dimensions, **_: [
        (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)
    ],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "convert_element_type": lambda a, new_dtype, **_: [a.astype(new_dtype)],
}
# Linear operations that cost no more on one tangent at a time than on a batch of them.
CHEAP_LINEAR = frozenset(PIECES) | _names(
    "add add_any sub mul div neg select_n broadcast_in_dim concatenate reduce_sum transpose"
)


# What an operation on whole numbers means in floats, where the same primitive would not do.
IN_FLOATS: dict[str, Callable[..., Any]] = {
    "floor_divide": lambda a, b, **_: jnp.floor(a / b),
    "div": lambda a, b, **_: jnp.trunc(a / b),
    "shift_left": lambda a, b, **_: a * jnp.exp2(b),
    "shift_right_arithmetic": lambda a, b, **_: jnp.floor(a * jnp.exp2(-b)),
    "dot_general": lambda a, b, dimension_numbers, **_: lax.dot_general(
        a, b, dimension_numbers, "highest"
    ),
}


def name_or_function(operation: Operation) -> str:
    """Its name. `jnp.floor_divide` counts as one operation, since it takes a remainder inside."""
    is_division = operation.jitted is not None and operation.params["name"] == "floor_divide"
    return "floor_divide" if is_division else operation.name


def in_floats(operation: Operation, operands: list[Any]) -> list[Any] | None:
    """An operation on whole numbers, applied to floats in their place, if that has a meaning."""
    if (name := name_or_function(operation)) in IN_FLOATS:
        return [IN_FLOATS[name](*operands, **operation.params)]
    if operation.name in NOT_IN_FLOATS or any(True for _ in operation.programs):
        return None
    try:
        return operation(operands)
    except (TypeError, ValueError):
        return None


def index_positions(operation: Operation) -> range:
    """Which of its inputs say where to read or write."""
    name, count = operation.name, len(operation.input_types)
    if name in LOOKUPS or name == "dynamic_update_slice":
        return range(1 if name in LOOKUPS else 2, count)
    return range(1, 2) if name.startswith("scatter") else range(name == SELECT)


def single_indices(lookup: Operation, starts: list[Any]) -> dict[int, np.ndarray]:
    """For each axis from which a lookup takes one entry unchecked, its index, if that is known.

    `starts` are the lookup's other inputs, each an array or None.
    """
    params, by_axis = lookup.params, dict(enumerate(starts))
    if lookup.name == "gather":
        if params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS or starts[0] is None:
            return {}
        axes = params["dimension_numbers"].start_index_map
        by_axis = {axis: starts[0][..., k] for k, axis in enumerate(axes)}
    sizes = params["slice_sizes"]
    return {axis: at for axis, at in by_axis.items() if at is not None and sizes[axis] == 1}


def sums_last_axis(operation: Operation) -> bool:
    if operation.name != "reduce_sum" or has_sharding(operation):
        return False
    return tuple(operation.params["axes"]) == (operation.input_types[0].ndim - 1,)


def has_sharding(operation: Operation) -> bool:
    """Whether its first output is, or is asked to be, split over a mesh."""
    mesh = operation.output_types[0].sharding.mesh
    return bool(operation.params.get("sharding") or mesh.auto_axes or mesh.explicit_axes)
