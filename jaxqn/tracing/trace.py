"""Tracing the user's function, as it is now, on every call.

Tracing is cheap and compiling is not. So nothing is assumed about a function that was seen before:
it is traced, its data is lifted out, and what remains is looked up among the programs already made.
Lifting also lets `vmap` and `grad` see the values that a function closes over.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn.arrays import meshes, trees, varying
from jaxqn.arrays.trees import PyTree, T
from jaxqn.arrays.varying import Axes
from jaxqn.compat import fingerprint, jaxprs
from jaxqn.compat.jaxprs import Jaxpr, constants_of
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.data.readings import Reading, with_args
from jaxqn.linalg.products import unrounded_products
from jaxqn.tracing import (
    collectives,
    indices,
    lifting,
    precision_checks,
    programs,
    scalar_precision,
)
from jaxqn.tracing.collectives import Coupling
from jaxqn.tracing.programs import Plain, Program, Traced, evaluate

# `derive(function of the variables, layout, vector)` gives the outputs of the program.
Derive = Callable[[Callable[[PyTree], PyTree], Layout, Any], PyTree]


class Source(NamedTuple):
    """The user's own function, behind the one that is traced."""

    name: str
    function: Any
    may_join: bool = False  # the caller can solve for members that each have their own x


class _Trace(NamedTuple):
    on_leaves: Callable  # of the arguments' and the variables' leaves
    closed: Jaxpr
    structure: Any  # of the outputs
    x_differs: Axes  # between devices


@unrounded_products()
def trace(
    function: Callable[..., PyTree],
    layout: Layout,
    reading: Reading,
    derive: Derive,
    source: Source,
) -> Traced:
    """`derive` applied to `function(x, *reading.args)`. Only a new program traces `derive`."""

    def on(inputs: tuple) -> Traced:
        arguments, merge = trees.separate(inputs, map(reading.traces, jax.tree.leaves(inputs)))
        on_leaves = lambda arguments, x: function(layout.structure.unflatten(x), *merge(arguments))
        traced = _along_named_axes(on_leaves, arguments, layout, source.name)
        return _as_program(traced, arguments, layout, derive, source)

    try:
        return meshes.on_either(on, reading.args)
    except (TypeError, AttributeError) as error:
        if "list" in str(error) and _holds_a_list(layout):
            error.add_note(
                f"A list in the start reaches `{source.name}` as a list. If an array is meant, "
                "write `jnp.array([...])` in the start."
            )
        raise


def _holds_a_list(layout: Layout) -> bool:
    start = layout.structure.unflatten(["array" if shape else 0 for shape in layout.shapes])
    return any(isinstance(part, list) for part in jax.tree.leaves(start, intake.is_number_list))


def _along_named_axes(on_leaves: Callable, arguments: list, layout: Layout, name: str) -> _Trace:
    """Trace with x typed to differ between devices as the problem does, and collectives hoisted."""
    given = varying.given()
    x_differs, others = given.variables, given.anything
    while True:
        closed, structure = _checked(on_leaves, arguments, layout, x_differs, name)
        function = on_leaves
        if jaxprs.named_axes(closed):
            rest = collectives.hoisted(closed, arguments)
            function = lambda a, x, rest=rest, form=structure: form.unflatten(rest([*a, *x]))
            closed, _ = _checked(function, arguments, layout, x_differs, name)
        wider = x_differs | varying.axes_of(jaxprs.output_types(closed)[:1])
        wider |= others - jaxprs.named_axes(closed)
        if wider == x_differs:
            return _Trace(function, closed, structure, x_differs)
        x_differs = wider


def _as_program(
    traced: _Trace, arguments: list[Any], layout: Layout, derive: Derive, source: Source
) -> Traced:
    on_leaves, closed, structure, x_differs = traced
    coupling = Coupling.of(jaxprs.named_axes(closed), x_differs)
    if coupling.apart and not source.may_join:
        raise ValueError(collectives.refusal(source.name, coupling.apart))
    vector = varying.shape_along(x_differs, (layout.size,), layout.dtype)

    def derived_from(function: Callable, data: list[Any], derive: Derive = derive) -> tuple:
        def whole(data: list[Any], vector: Any) -> PyTree:
            return derive(lambda x: function(data, jax.tree.leaves(x)), layout, vector)

        return jax.make_jaxpr(whole, return_shape=True)(_typed_rows(data), vector)

    literals = lifting.literals(closed)
    key, doubtful, holds_data = fingerprint.of(closed, literals)
    if doubtful:  # a derivative rule may close over a tracer, so the function is traced again
        derived, outputs = derived_from(on_leaves, arguments)
        program = Program(
            derived, outputs, _on_own_data(closed, structure, derived, layout), coupling
        )
        return Traced(program, [*map(lifting.detached, constants_of(derived)), *arguments])

    constants = jaxprs.all_constants(closed)
    data = [list(map(lifting.detached, constants)), list(literals.values()), arguments]

    def replay(data: list[list[Any]], x: list[Any]) -> PyTree:
        numbers = dict(zip(literals, data[1], strict=True))
        flat = lifting.run(closed, iter(data[0]), numbers, [*data[2], *x])
        return jax.tree.unflatten(structure, flat)

    settings = jax.enable_x64.value, jax.default_matmul_precision.value
    context = settings, jax.sharding.get_abstract_mesh(), coupling
    key = fingerprint.Key([key, structure, derive, layout, context])

    def make() -> Program:
        derived, outputs = derived_from(replay, data)
        plain = (derived, outputs) if derive is as_it_is else derived_from(replay, data, as_it_is)
        return Program(
            derived, outputs, _on_same_data(len(constants_of(derived)), *plain), coupling
        )

    program = programs.shared(key, make, source.function if holds_data else None)
    return Traced(program, [*constants_of(program.closed), *jax.tree.leaves(data)])


def _typed_rows(data: T) -> T:
    """A shape stands for the rows of a batch, which may differ as any argument does."""
    if not (axes := varying.given().anything):
        return data
    is_row = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    typed = lambda leaf: varying.shape_along(axes, leaf.shape, leaf.dtype) if is_row(leaf) else leaf
    return jax.tree.map(typed, data)


def _checked(
    on_leaves: Callable, arguments: list[Any], layout: Layout, x_differs: Axes, name: str
) -> tuple:
    """The function's own program, and the structure of its outputs."""
    shape = functools.partial(varying.shape_along, x_differs)
    shapes, structures = list(map(shape, layout.shapes, layout.dtypes)), []

    def traced(typed: Callable[[Any], Any] = lambda leaf: leaf) -> Jaxpr:
        def anew(*inputs: Any) -> list[Any]:  # a new function, or JAX would use its own cache
            outputs, structure = jax.tree.flatten(on_leaves(*inputs))
            structures.append(structure)
            return outputs

        return jax.make_jaxpr(anew)(*jax.tree.map(typed, (_typed_rows(arguments), shapes)))

    closed = traced()
    if any(map(precision_checks.looks_damaged, constants_of(closed))):
        del closed  # JAX hands out its 32-bit copy of an array for as long as that lives
        precision_checks.check_closure(lambda: constants_of(traced()), name)
        closed = traced()
    precision_checks.check_whole_numbers(closed, [*constants_of(closed), *arguments], name)
    structure = structures[-1]
    scalar_precision.check(closed, arguments, lambda: traced(_in_float64), name)
    indices.check(closed, arguments, layout.size, name)
    return closed, structure


def _in_float64(leaf: Any) -> Any:
    is_narrow = getattr(leaf, "dtype", None) == np.float32
    return jax.ShapeDtypeStruct(leaf.shape, np.float64) if is_narrow else leaf


def _on_same_data(skipped: int, closed: Jaxpr, outputs: PyTree) -> Plain:
    def plain(data: list[Any], x: Any) -> PyTree:
        flat = evaluate(closed, [*constants_of(closed), *data[skipped:], x])
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return plain


def _on_own_data(closed: Jaxpr, structure: Any, derived: Jaxpr, layout: Layout) -> Plain:
    """The plain function on the data of `derived`. Both were traced from one closure."""
    places = {id(constant): k for k, constant in enumerate(constants_of(derived))}

    def plain(data: list[Any], x: Any) -> PyTree:
        constants = [data[places[id(c)]] if id(c) in places else c for c in constants_of(closed)]
        inputs = *data[len(constants_of(derived)) :], *jax.tree.leaves(layout.unflatten(x))
        return jax.tree.unflatten(structure, evaluate(closed, [*constants, *inputs]))

    return plain


def as_it_is(function: Callable[[PyTree], PyTree], layout: Layout, vector: Any) -> PyTree:
    """The `Derive` that changes nothing."""
    return function(layout.unflatten(vector))


def trace_with_args(
    function: Callable[..., PyTree], layout: Layout, args: Any, derive: Derive, source: Source
) -> Traced:
    """`trace`, on the user's own `args`."""
    use = lambda reading: trace(function, layout, reading, derive, source)
    return with_args(use, args, source.name)
