"""A Jacobian by forward mode that leaves out the terms which a parameter cannot reach.

In a sum of peaks, each parameter enters one peak. `vmap` over unit vectors differentiates every
peak by every parameter, and XLA may not drop a product with zero. So the linearised program is run
once for each unit vector, and its zeros are followed as it goes. That is the sparse forward mode of
Griewank and Walther (2008).
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.compat import jaxprs, primitives
from jaxqn.compat.jaxprs import Operation

# The share of the tangents' entries that may be nonzero. Each row is compiled apart, which is not
# worth it unless most of the work is left out.
_MOST_SHARE = 0.5


class _Tangent(NamedTuple):
    """A value that is linear in the unit vector. All others come from the model's own values."""

    value: Any  # None for zeros, a NumPy array while it is a piece of that vector, or else traced


class Dense(Exception):
    """The function has too few zeros, or operations that are better done for all rows at once."""


def with_jacobian(function: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    """The values, and a row for each entry of the vector."""
    traced = lambda function: jax.make_jaxpr(lambda vector: function(vector))(vector)
    names = {operation.name for operation in jaxprs.all_operations(traced(function))}
    if names & primitives.CONTROL_FLOW or not jax.sharding.get_abstract_mesh().empty:
        raise Dense
    values, linear = jax.linearize(function, vector)
    program, entries = traced(linear), collections.Counter[bool]()  # by whether they are zeros

    def rule(operation: Operation, inputs: list[Any]) -> list[Any]:
        if (inner := operation.jitted) is not None:
            return jaxprs.interpret(inner, inputs, rule)
        outputs = _applied(operation, inputs)
        for output, kind in zip(outputs, operation.output_types, strict=True):
            entries[_is_zero(output)] += kind.size
        return outputs

    units = np.eye(vector.size, dtype=vector.dtype)
    rows = [jaxprs.interpret(program, [_Tangent(unit)], rule)[0] for unit in units]
    if entries[False] >= _MOST_SHARE * entries.total():
        raise Dense
    return values, jnp.stack([_plain(row, values) for row in rows])


def _applied(operation: Operation, inputs: list[Any]) -> list[Any]:
    tangents, name = [each for each in inputs if isinstance(each, _Tangent)], operation.name
    if jaxprs.has_effects(operation) or jaxprs.named_axes(operation):
        raise Dense
    if not tangents:
        return operation(inputs)
    if all(map(_is_zero, tangents)):
        return [_Tangent(None)] * len(operation.output_types)
    if name in primitives.PIECES and isinstance(inputs[0].value, np.ndarray):
        pieces = primitives.PIECES[name](inputs[0].value, **operation.params)
        return [_Tangent(np.asarray(piece) if piece.any() else None) for piece in pieces]
    if name not in primitives.CHEAP_LINEAR or primitives.has_sharding(operation):
        raise Dense
    given = map(_plain, inputs, operation.input_types)
    return list(map(_Tangent, operation(list(given))))


def _is_zero(value: Any) -> bool:
    return isinstance(value, _Tangent) and value.value is None


def _plain(value: Any, like: Any) -> Any:
    """As an ordinary array. Its zeros cost nothing in a sum, from which XLA drops them."""
    if _is_zero(value):
        return jnp.zeros(like.shape, like.dtype)
    return value.value if isinstance(value, _Tangent) else value
