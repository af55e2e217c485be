"""Tracing the user's function, as it is now, on every call.

Tracing is cheap and compiling is not. So nothing is assumed about a function that was seen before:
it is traced, its data is lifted out, and what remains is looked up among the programs already made.
Lifting also lets `vmap` and `grad` see the values that a function closes over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxqn.arrays import meshes, trees
from jaxqn.arrays.trees import PyTree
from jaxqn.problem import fingerprint, indices, late_losses, lifting, programs
from jaxqn.problem.jaxprs import Closed, evaluate
from jaxqn.problem.layout import Layout
from jaxqn.problem.programs import Plain, Program, Traced
from jaxqn.problem.readings import Reading, with_args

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
    on = lambda inputs: _trace(function, layout, reading._replace(inputs=inputs), derive, source)
    return meshes.on_either(on, reading.inputs)


def _trace(
    function: Callable[..., PyTree],
    layout: Layout,
    reading: Reading,
    derive: Derive,
    source: Source,
) -> Traced:
    flags = [reading.traces(leaf) for leaf in jax.tree.leaves(reading.inputs)]
    arguments, merge = trees.separate(reading.inputs, flags)
    on_leaves = lambda arguments, x: function(layout.structure.unflatten(x), *merge(arguments))
    closed, structure = _checked(on_leaves, arguments, layout, source.name)

    literals = lifting.literals(closed)
    key, doubtful, holds_data = fingerprint.of(closed, literals)
    if doubtful:  # a rule may close over one of the function's tracers, so go back to the function
        derived, outputs = _derived(on_leaves, arguments, layout, derive)
        program = Program(derived, outputs, _on_own_data(closed, structure, derived, layout))
        return Traced(program, [*map(lifting.detached, derived.consts), *arguments])

    constants = lifting.constants(closed)
    data = [list(map(lifting.detached, constants)), list(literals.values()), arguments]

    def replay(data: list[list[Any]], x: list[Any]) -> PyTree:
        numbers = dict(zip(literals, data[1], strict=True))
        flat = lifting.run(closed, iter(data[0]), numbers, [*data[2], *x])
        return jax.tree.unflatten(structure, flat)

    context = jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    key = fingerprint.Key([key, structure, derive, layout, context])

    def make() -> Program:
        derived, outputs = _derived(replay, data, layout, derive)
        plain = (
            (derived, outputs) if derive is as_it_is else _derived(replay, data, layout, as_it_is)
        )
        return Program(derived, outputs, _on_same_data(len(derived.consts), *plain))

    program = programs.shared(key, make, source.function if holds_data else None)
    return Traced(program, [*program.closed.consts, *jax.tree.leaves(data)])


def _checked(on_leaves: Callable, arguments: list[Any], layout: Layout, name: str) -> tuple:
    """The function's own program, and the structure of its outputs."""
    shapes, structures = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)), []

    def traced() -> Closed:
        def anew(*inputs: Any) -> list[Any]:  # a new function, or JAX would use its own cache
            outputs, structure = jax.tree.flatten(on_leaves(*inputs))
            structures.append(structure)
            return outputs

        return jax.make_jaxpr(anew)(arguments, shapes)

    closed = traced()
    if any(map(late_losses.looks_damaged, closed.consts)):
        del closed  # JAX hands out its 32-bit copy of an array for as long as that lives
        late_losses.check_closure(lambda: traced().consts, name)
        closed = traced()
    late_losses.check_whole_numbers(closed, [*closed.consts, *arguments], name)
    indices.check(closed, arguments, layout.size, name)
    return closed, structures[-1]


def _derived(on_leaves: Callable, data: list[Any], layout: Layout, derive: Derive) -> tuple:
    def whole(data: list[Any], vector: Any) -> PyTree:
        return derive(lambda x: on_leaves(data, jax.tree.leaves(x)), layout, vector)

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return jax.make_jaxpr(whole, return_shape=True)(data, vector)


def _on_same_data(skipped: int, closed: Closed, outputs: PyTree) -> Plain:
    def plain(data: list[Any], x: Any) -> PyTree:
        flat = evaluate(closed.jaxpr, [*closed.consts, *data[skipped:], x])
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return plain


def _on_own_data(closed: Closed, structure: Any, derived: Closed, layout: Layout) -> Plain:
    """For two traces of one function, which have the values that it closes over in common."""
    places = {id(constant): k for k, constant in enumerate(derived.consts)}

    def plain(data: list[Any], x: Any) -> PyTree:
        constants = [data[places[id(c)]] if id(c) in places else c for c in closed.consts]
        inputs = *data[len(derived.consts) :], *jax.tree.leaves(layout.unflatten(x))
        return jax.tree.unflatten(structure, evaluate(closed.jaxpr, [*constants, *inputs]))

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
