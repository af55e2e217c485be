"""Reading and running JAX's traced programs, on every supported version."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core, source_info_util

Closed = Any  # a jaxpr with its constants
JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def called(equation: Any) -> Closed | None:
    """The program of a `jax.jit`, or None for any other equation."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def inner_programs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        items = value if isinstance(value, tuple) else (value,)
        yield from (item for item in items if isinstance(item, JAXPRS))


def opened(program: Any) -> tuple[Any, list[Any]]:
    """The bare jaxpr and the constants."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def apply(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one equation, which keeps its place in the user's source."""
    primitive, source = equation.primitive, equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]
