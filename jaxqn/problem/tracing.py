"""Tracing the user's function, as it is now, on every call.

Tracing is cheap and compiling is not. So nothing is assumed about a function that was seen before:
it is traced, its data is lifted out, and what remains is looked up among the programs already made.
Lifting also lets `vmap` and `grad` see the values that a function closes over.
"""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxqn.arrays import trees
from jaxqn.arrays.trees import PyTree, T
from jaxqn.problem import fingerprint, indices, intake, late_losses, lifting, precision, programs
from jaxqn.problem.intake import Reading
from jaxqn.problem.layout import Layout
from jaxqn.problem.programs import Program, Traced

# `derive(function of the variables, layout, vector)` gives the outputs of the program.
Derive = Callable[[Callable[[PyTree], PyTree], Layout, Any], PyTree]


class Source(NamedTuple):
    """The user's own function, behind the one that is traced."""

    name: str
    function: Any


def trace(
    function: Callable[..., PyTree],
    layout: Layout,
    reading: Reading,
    derive: Derive,
    source: Source,
) -> Traced:
    """`derive` applied to `function(x, *reading.inputs)`. Only a new program traces `derive`."""
    flags = [reading.traces(leaf) for leaf in jax.tree.leaves(reading.inputs)]
    arguments, merge = trees.separate(reading.inputs, flags)
    on_leaves = lambda arguments, x: function(layout.structure.unflatten(x), *merge(arguments))
    shapes = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    # A new function each time, or JAX would answer from its own cache.
    make_jaxpr = lambda: jax.make_jaxpr(lambda *a: on_leaves(*a), return_shape=True)(
        arguments, shapes
    )
    closed, outputs = make_jaxpr()
    if any(map(late_losses.looks_damaged, closed.consts)):
        del closed  # JAX gives its 32-bit copy of an array for as long as that lives
        late_losses.check_closure(lambda: make_jaxpr()[0].consts, source.name)
        closed, outputs = make_jaxpr()
    late_losses.check_whole_numbers(closed, [*closed.consts, *arguments], source.name)
    indices.check(closed, arguments, layout.size, source.name)

    literals = lifting.literals(closed)
    key, doubtful, holds_data = fingerprint.of(closed, literals)
    if doubtful:  # a rule may close over one of the function's tracers, so go back to the function
        program = _derived(on_leaves, arguments, layout, derive)
        return Traced(program, [*map(lifting.detached, program.closed.consts), *arguments])

    constants, structure = lifting.constants(closed), jax.tree.structure(outputs)
    data = [list(map(lifting.detached, constants)), list(literals.values()), arguments]

    def replay(data: list[list[Any]], x: list[Any]) -> PyTree:
        numbers = dict(zip(literals, data[1], strict=True))
        flat = lifting.run(closed, iter(data[0]), numbers, [*data[2], *x])
        return jax.tree.unflatten(structure, flat)

    key = key, structure, derive, layout, jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    make = lambda: _derived(replay, data, layout, derive)
    program = programs.shared(key, make, source.function if holds_data else None)
    return Traced(program, [*program.closed.consts, *jax.tree.leaves(data)])


def _derived(on_leaves: Callable, data: list[Any], layout: Layout, derive: Derive) -> Program:
    def whole(data: list[Any], vector: Any) -> PyTree:
        return derive(lambda x: on_leaves(data, jax.tree.leaves(x)), layout, vector)

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return Program(*jax.make_jaxpr(whole, return_shape=True)(data, vector))


def as_it_is(function: Callable[[PyTree], PyTree], layout: Layout, vector: Any) -> PyTree:
    """The `Derive` that changes nothing."""
    return function(layout.unflatten(vector))


def trace_with_args(
    function: Callable[..., PyTree], layout: Layout, args: Any, derive: Derive, source: Source
) -> Traced:
    """`trace`, on the user's own `args`."""
    use = lambda reading: trace(function, layout, reading, derive, source)
    return with_args(use, args, source.name)


def with_args(use: Callable[[Reading], T], args: Any, name: str) -> T:
    args = intake.as_args(args)
    return first_that_works(use, intake.readings(args), name, lambda: intake.hint(args))


def first_that_works(
    use: Callable[[Any], T],
    readings: Iterable[Any],
    name: str,
    hint: Callable[[], str | None] = lambda: None,
) -> T:
    """`use(reading)` for the first reading of its data that the function `name` can work with."""
    errors: list[Exception] = []
    try:
        for reading in readings:
            try:
                return use(reading)
            except (indices.TooShort, precision.Wraps, precision.PrecisionWarning):
                raise
            except Exception as error:
                errors.append(error)
        raise _explained(errors, name, hint())
    finally:
        errors.clear()  # their tracebacks lead back here, and would keep the data alive


def _explained(errors: list[Exception], name: str, hint: str | None) -> Exception:
    """The error that tells most. A wish for concrete data has been granted, so it tells nothing."""
    if _misuses_numpy(errors[0]) and _misuses_numpy(errors[-1]):
        line = _users_line(errors[-1])
        error = TypeError(
            f"`{name}` hands a JAX variable to NumPy or to Python's `float`{line}. Write it with "
            "`jax.numpy` in place of `numpy` and `math`, or use `jaxqn.scipy.minimize`, which "
            "takes any function."
        )
        error.__suppress_context__ = True
        return error
    needs_values = isinstance(errors[0], jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    telling = errors[-1] if needs_values else errors[0]
    if hint and isinstance(telling, TypeError | ValueError | OverflowError):
        error = TypeError(hint)
        error.__cause__ = telling
        return error
    for other in errors[1:2]:
        if type(other) is not type(telling) and not needs_values:
            telling.add_note(f"With its data read another way: {other!r:.400}")
    return telling


def _misuses_numpy(error: BaseException | None) -> bool:
    if error is None:
        return False
    to_float = isinstance(error, jax.errors.ConcretizationTypeError) and "`float`" in str(error)
    to_array = isinstance(error, jax.errors.TracerArrayConversionError)
    return to_float or to_array or _misuses_numpy(error.__cause__)


def _users_line(error: BaseException) -> str:
    libraries = {"jax", "jaxqn", "numpy", "scipy", "pandas"}
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries:
            return f", at line {line} of {Path(frame.f_code.co_filename).name}"
    return ""
