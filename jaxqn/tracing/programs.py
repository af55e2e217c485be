"""Traced programs, and the cache that lets equal ones share their compiled code."""

import dataclasses
import functools
import sys
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxqn.arrays import meshes, varying
from jaxqn.arrays.trees import PyTree, node, static
from jaxqn.compat import checkify, cpu_products, jaxprs
from jaxqn.compat.jaxprs import Jaxpr
from jaxqn.data import memory
from jaxqn.data.layout import Layout
from jaxqn.linalg.products import unrounded_products
from jaxqn.tracing.collectives import Coupling

MAX_PROGRAMS = 96

# The function of `(data, x)` before it was differentiated. Its derivative rules are still in place.
Plain = Callable[[list[Any], Any], PyTree]


class Program:
    """A traced function of its data and `x`, and whatever has been compiled around it."""

    def __init__(self, closed: Jaxpr, outputs: PyTree, plain: Plain, coupling: Coupling) -> None:
        self.closed, self.outputs, self.plain, self.coupling = closed, outputs, plain, coupling
        self.has_checks = checkify.has_checks(closed)
        self.x_type = jaxprs.input_types(closed)[-1]
        # Compiled code refers back to the program, through caches that the garbage collector
        # cannot see into. So it is held only while the program is remembered.
        self.compiled: dict[Hashable, Callable[..., Any]] | None = None


@node
class Traced:
    """A program with its data: a function of `x` that is also a pytree."""

    program: Program = static()
    data: list[Any]  # the program's constants, and then its inputs before `x`

    def __call__(self, x: Any) -> PyTree:
        return self._muted(lambda: self._unmuted(x))

    def plain(self, x: Any) -> PyTree:
        return self._muted(lambda: self.program.plain(self.data, x))

    def fails_a_check(self, x: Any) -> Any:
        """Whether a `checkify.check` fails at x, here or for a member that is coupled to this."""
        if not self.program.has_checks:
            return False
        failed, axes = checkify.muted(lambda: self._unmuted(x))[0], self.program.coupling.axes
        return jax.lax.psum(failed, varying.ordered(axes)) > 0 if axes else failed

    def expose_errors(self, x: Any) -> None:
        """Call it where `checkify` and `debug_nans` can see. Without them nothing is compiled."""
        shows = jaxprs.has_effects(self.program.closed, ignore_checks=True)  # as a callback would
        if self.program.has_checks or not shows:
            jax.lax.stop_gradient(self)._unmuted(jax.lax.stop_gradient(x))

    def _unmuted(self, x: Any) -> PyTree:
        flat = evaluate(self.program.closed, [*self.data, x])
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), flat)

    def _muted(self, call: Callable[[], PyTree]) -> PyTree:
        return checkify.muted(call)[1] if self.program.has_checks else call()

    def jit(self, function: Callable[..., Any], *options: Hashable, **settings: Any) -> "Jitted":
        """`function(self, *options, ...)` compiled, in a cache that dies with the program.

        `settings` are those of `jax.jit`, and must follow from `function` and `options`.
        """
        program = self.program
        compiled = {} if (known := program.compiled) is None else known
        key = function, options, jax.debug_nans.value  # which changes `ops.blank`
        if key not in compiled:

            @unrounded_products()
            def call(bare: Self, *operands: Any) -> Any:
                return function(dataclasses.replace(bare, program=program), *options, *operands)

            call.__name__ = function.__name__
            compiled.setdefault(key, jax.jit(call, **settings))
        return Jitted(compiled[key], self.bare())

    def precision(self, layout: Layout) -> float:
        """The rounding unit of the problem: the coarser of its variables' and its value's."""
        return max(layout.eps, float(jnp.finfo(self.program.outputs[0].dtype).eps))

    def bare(self) -> Self:
        """Without its program, which JAX's own caches would keep alive."""
        return dataclasses.replace(self, program=None)  # type: ignore[arg-type]

    def owned_by(self, owner: Any) -> Self:
        """A copy whose compiled code lasts only as long as `owner`.

        That is for code which holds something of the user's, such as a callback.
        """
        if (program := self.program).compiled is None:
            return self
        copy = lambda: Program(program.closed, program.outputs, program.plain, program.coupling)
        owned = shared((program, id(_lasting(owner))), copy, owner)
        return dataclasses.replace(self, program=owned)


@dataclasses.dataclass(frozen=True, eq=False)
class Jitted:
    """A jitted function with its first operand. JAX's own ways to inspect it reuse its trace."""

    function: Any
    first: Traced

    def __call__(self, *operands: Any) -> Any:
        return memory.isolated(self.function, self.first, *operands)

    @property
    def bound(self) -> Callable[..., Any]:
        """For many quick calls, each of whose results is awaited."""
        return functools.partial(self.function, self.first)

    def eval_shape(self, *operands: Any) -> PyTree:
        return self.function.eval_shape(self.first, *operands)

    def trace(self, *operands: Any) -> Any:
        return self.function.trace(self.first, *operands)


def evaluate(program: Jaxpr, values: Sequence[Any]) -> list[Any]:
    """Its outputs, from values for its constants and then its inputs, on whatever mesh is set."""
    count = len(types := jaxprs.constant_types(program))
    types += jaxprs.input_types(program)
    if varying.device_axes():
        values = list(map(varying.widened, values, map(varying.axes_of, types)))
    call = lambda values: jaxprs.interpret(
        program, values[count:], cpu_products.rule, constants=values[:count]
    )
    return meshes.with_types(types, call, list(values))


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Traced))
    return [node.program for node in nodes if isinstance(node, Traced)]


def uses_vmap_axis(tree: PyTree) -> bool:
    """Whether a program in it needs all members of a `vmap` at once, and so no rule of ours."""
    return any(program.coupling.of_vmap for program in programs_in(tree))


# Each program with the weak references that evict it, the least recently used first.
_programs: dict[Hashable, tuple[Program, list[Any]]] = {}
_lock = threading.RLock()


def shared(key: Hashable, make: Callable[[], Program], owner: Any = None) -> Program:
    """The program with this key. With an `owner`, it is kept only while that lives."""
    with _lock:
        # Not `move_to_end`: an owner can be collected, and its entry go, at any moment.
        if (entry := _programs.pop(key, None)) is not None:
            _programs[key] = entry
            return entry[0]
    program = make()  # outside the lock, since it runs the user's rules
    with _lock:
        entry = _programs.setdefault(key, (program, list(_watch(owner, key))))
        if entry[0] is program:
            program.compiled = {}
        while len(_programs) > MAX_PROGRAMS:
            _forget(next(iter(_programs)))
        return entry[0]


def _watch(owner: Any, key: Hashable) -> Iterable[Any]:
    def forget(_: Any, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting():
            _forget(key)

    try:
        return [weakref.ref(_lasting(owner), forget)]
    except TypeError:
        return []


def _lasting(function: Any) -> Any:
    """A bound method is a new object at each mention, so its instance stands for it."""
    return function.__self__ if isinstance(function, types.MethodType) else function


def _forget(key: Hashable) -> None:
    with _lock:
        if entry := _programs.pop(key, None):
            entry[0].compiled = None
