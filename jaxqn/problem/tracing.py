"""Trace a user's function once, and keep its program for as long as the function lives.

Every array that the function reads, from its arguments or its closure, becomes an input of the
program. That lets `vmap` and `grad` see closed-over values, and new data reuse compiled code.
"""

import collections
import contextlib
import dis
import functools
import sys
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, is_traced, node, static

_MAX_PROGRAMS = 64
_ARRAYS = (jax.Array, np.ndarray, np.number)


class Program:
    """A traced function of `x`, and whatever has been compiled around it."""

    def __init__(self, closed_jaxpr: Any, outputs: PyTree) -> None:
        self.jaxpr = closed_jaxpr.jaxpr
        self.outputs = outputs
        # Compiled code refers back to the program, through caches that the garbage collector
        # cannot see into. So it is held only while the program is remembered.
        self.compiled: dict[Hashable, Callable[..., Any]] | None = None


@node
class Traced:
    """A program with its data: a function of `x` that is also a pytree."""

    program: Program = static()
    constants: list[Any]
    arguments: list[Any]

    def __call__(self, x: PyTree) -> PyTree:
        inputs = *jax.tree.leaves(x), *self.arguments
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), outputs)

    def jit(
        self, function: Callable[..., Any], *options: Hashable, donate: bool = False
    ) -> Callable[..., Any]:
        """`function(self, *options, ...)` compiled, in a cache that dies with the program.

        With `donate`, the first of the remaining arguments gives up its memory to the outputs.
        """
        program, kind = self.program, type(self)
        compiled = {} if program.compiled is None else program.compiled
        if (function, options) not in compiled:

            def call(constants: list[Any], arguments: list[Any], *operands: Any) -> Any:
                return function(kind(program, constants, arguments), *options, *operands)

            call.__name__ = function.__name__
            compiled[function, options] = jax.jit(call, donate_argnums=2 if donate else ())
        return functools.partial(compiled[function, options], self.constants, self.arguments)


_programs: collections.OrderedDict[Hashable, tuple[Program, list[Any], list[Any]]]
_programs = collections.OrderedDict()
_lock = threading.RLock()


def trace(function: Callable[..., Any], x: PyTree, *inputs: PyTree) -> Traced:
    """Trace `function(x, *inputs)` for the shapes in `x`.

    Arrays and floats in `inputs` are data; the rest is fixed.
    """
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [_as_array(leaf) for leaf in leaves]
    arguments = [leaf for leaf in leaves if _is_data(leaf)]
    kept: list[Any] = []  # objects known by `id`, which must not be reused while the key is
    owners: list[Any] = []
    key = (
        function,
        x,
        structure,
        tuple(jax.typeof(v) if _is_data(v) else _identify(v, owners, kept) for v in leaves),
        jax.sharding.get_abstract_mesh(),
        jax.enable_x64.value,
        jax.default_matmul_precision.value,
    )
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            program, constants, _ = _programs[key]
            return Traced(program, constants, arguments)

    def on_data(x: Array, *data: Any) -> Any:
        remaining = iter(data)
        filled = [next(remaining) if _is_data(leaf) else leaf for leaf in leaves]
        return function(x, *jax.tree.unflatten(structure, filled))

    try:
        closed, outputs = jax.make_jaxpr(on_data, return_shape=True)(x, *arguments)
    finally:
        leaves = []  # JAX's own caches may hold `on_data`; they must not hold the user's objects
    program, constants = Program(closed, outputs), list(closed.consts)
    if not is_traced(constants + kept):
        _remember(key, (program, constants, kept), owners)
    return Traced(program, constants, arguments)


def _remember(key: Hashable, entry: tuple[Program, list[Any], list[Any]], owners: list) -> None:
    def forget(_: Any, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting():
            _forget(key)

    for owner in owners:
        try:
            entry[2].append(weakref.ref(owner, forget))
        except TypeError:
            entry[2].append(owner)
    with _lock:
        _programs[key], entry[0].compiled = entry, {}
        if len(_programs) > _MAX_PROGRAMS:
            _forget(next(iter(_programs)))


def _forget(key: Hashable) -> None:
    with _lock:
        if entry := _programs.pop(key, None):
            entry[0].compiled = None


def _as_array(leaf: Any) -> Any:
    """Turn the likes of a pandas column into an array."""
    if hasattr(leaf, "__array__") and not isinstance(leaf, (*_ARRAYS, np.generic, type)):
        array = np.asarray(leaf)
        return array if _is_data(array) else leaf
    return leaf


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, (*_ARRAYS, float, complex))


def _identify(value: Any, owners: list[Any], kept: list[Any]) -> Hashable:
    """What must stay the same for a program that used `value` to be used again."""
    if isinstance(value, types.MethodType):
        return tuple(_identify(part, owners, kept) for part in (value.__self__, value.__func__))
    if type(value).__hash__ not in (None, object.__hash__) and not callable(value):
        with contextlib.suppress(TypeError):
            hash(value)
            return id(type(value)), value
    owners.append(value)
    read = list(_values_read(value, set()))
    kept += [item for item in read if isinstance(item, _ARRAYS)]
    return id(value), tuple(id(item) if isinstance(item, _ARRAYS) else item for item in read)


def _values_read(value: Any, seen: set[int]) -> Iterator[Any]:
    """The arrays and numbers that a function or object refers to by name.

    In a notebook such names are bound anew all the time, and a program traced with the old
    values would solve the old problem in silence.
    """
    if id(value) in seen:
        return
    seen.add(id(value))
    if not isinstance(value, types.FunctionType):
        yield from filter(_is_data, getattr(value, "__dict__", {}).values())
        return
    scope = {}
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell not yet filled
            scope[name] = cell.cell_contents
    for name in _names_read(value.__code__):
        item = scope.get(name, value.__globals__.get(name))
        if _is_data(item) or isinstance(item, int | str):
            yield item
        elif isinstance(item, types.FunctionType) and item.__module__ == value.__module__:
            yield item.__code__
            yield from _values_read(item, seen)


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    """Outer names that `code` loads. Those it also assigns, such as counters, are not data."""
    steps = list(dis.get_instructions(code))
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    inner = (_names_read(c) for c in code.co_consts if isinstance(c, types.CodeType))
    stored = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return tuple(sorted(loaded.union(code.co_freevars, *inner) - stored))
