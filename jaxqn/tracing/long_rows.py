"""XLA vectorises along an array's last axis alone. So arithmetic on short rows is rewritten."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.trees import T
from jaxqn.compat import jaxprs, primitives
from jaxqn.compat.jaxprs import Operation

_SHORT_ROW = 64  # entries. Longer rows fill the vector registers well enough
_SHORT_SUM = 8  # terms


def ravelling(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, with its elementwise steps on vectors, and `with_sums_written_out`.

    XLA cancels the reshapes between those steps.
    """
    return lambda x: jaxprs.interpret(jax.make_jaxpr(lambda x: function(x))(x), [x], _rule)[0]


def with_sums_written_out(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """`function`, with additions for each sum over a short last axis, as of 3-D vectors.

    The CPU hands such a sum to a library, which takes several times as long.
    """

    def written_out(x: Array) -> T:
        program, outputs = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
        leaves = jaxprs.interpret(program, [x], _as_additions)
        return jax.tree.unflatten(jax.tree.structure(outputs), leaves)

    return written_out


def _as_additions(operation: Operation, inputs: list[Any]) -> list[Any]:
    if (inner := operation.jitted) is not None:
        return jaxprs.interpret(inner, inputs, _as_additions)
    if not primitives.sums_last_axis(operation) or not 0 < inputs[0].shape[-1] <= _SHORT_SUM:
        return operation(inputs)
    return [functools.reduce(lax.add, jnp.unstack(inputs[0], axis=-1))]


def _rule(operation: Operation, inputs: list[Any]) -> list[Any]:
    if (inner := operation.jitted) is not None:
        return jaxprs.interpret(inner, inputs, _rule)
    if operation.name not in primitives.ELEMENTWISE or primitives.has_sharding(operation):
        return _as_additions(operation, inputs)
    image, types = operation.output_types[0], operation.input_types
    broadcasts = any(kind.shape not in ((), image.shape) for kind in types)
    if broadcasts or image.ndim < 2 or image.shape[-1] >= _SHORT_ROW:
        return operation(inputs)
    pairs = zip(types, inputs, strict=True)
    rows = [lax.reshape(value, (image.size,)) if kind.shape else value for kind, value in pairs]
    return [lax.reshape(operation(rows)[0], image.shape)]
