"""The CPU never rounds the factors of a matrix product, so it needs no request for precision.

From JAX 0.12.2 such a request even costs it its fast kernels for a product with a vector.
"""

from typing import Any

import jax
from jax import lax

from jaxqn.compat import jaxprs, primitives
from jaxqn.compat.jaxprs import Jaxpr, Operation

_HIGHEST_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
_HIGHEST, _DEFAULT = (lax.Precision.HIGHEST,) * 2, (lax.Precision.DEFAULT,) * 2


def matmul(a: Any, b: Any) -> Any:
    """`a @ b`, without the rounding to fewer bits that GPUs and TPUs apply by default."""
    at = lambda precision: lambda a, b: jax.numpy.matmul(a, b, precision=precision)
    if not _HIGHEST_IS_SLOW:
        return at(_HIGHEST)(a, b)
    return lax.platform_dependent(a, b, cpu=at(_DEFAULT), default=at(_HIGHEST))


def rule(operation: Operation, inputs: list[Any]) -> list[Any]:
    """For `jaxprs.interpret`: on the CPU the operation's products have the default precision."""
    if not (_HIGHEST_IS_SLOW and _has_request(operation)):
        return operation(inputs)
    return lax.platform_dependent(
        cpu=lambda: _without_request(operation)(inputs), default=lambda: operation(inputs)
    )


def _has_request(operation: Operation) -> bool:
    if operation.name == primitives.DOT:
        return operation.params["precision"] == _HIGHEST
    return any(map(_holds_request, operation.programs))


@jaxprs.read_once
def _holds_request(program: Jaxpr) -> bool:
    return any(map(_has_request, jaxprs.operations(program)))


def _without_request(operation: Operation) -> Operation:
    if not _has_request(operation):
        return operation
    if operation.name == primitives.DOT:
        return operation.with_params(precision=_DEFAULT)
    return operation.with_programs(lambda program: jaxprs.rewritten(program, _without_request))
