"""The solver's own programs. They hold nothing of the user's function, so all models share them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.packing import Form, Packed, form_of, pack, unpack
from jaxqn.arrays.trees import PyTree, T
from jaxqn.compat import xla
from jaxqn.data import memory
from jaxqn.execution import ahead
from jaxqn.linalg.products import unrounded_products
from jaxqn.loop.stages import absorb, trial_point
from jaxqn.loop.state import Run, Solver

# Each kernel takes three of the 65,530 memory mappings that Linux allows, and a pass has up to 300.
MAX_PASSES, MAX_PROGRAMS = 32, 128
# On operands of up to this many entries, a call from Python costs more than unoptimised arithmetic.
_FEW_ENTRIES = 2048


def call(function: Callable[..., T], *operands: PyTree) -> T:
    """`function(*operands)`, compiled for their shapes. The function must close over nothing."""
    return memory.isolated(program(function, form_of(operands), False), *operands)


def on_host(function: Callable[..., T], *operands: PyTree) -> T:
    """`call`, with the small outputs as NumPy's arrays, on which Python can compute at once."""
    return unpack(program(function, form_of(operands), True)(*operands))


@functools.lru_cache(MAX_PROGRAMS)
def program(function: Callable[..., PyTree], form: Form, packs: bool) -> Callable:
    """The function, jitted for operands of that form. Its outputs may be packed."""

    @unrounded_products()
    def compiled(*operands: PyTree) -> Any:
        outputs = function(*operands)
        return pack(outputs) if packs else outputs

    compiled.__name__ = function.__name__
    return jax.jit(compiled, compiler_options=options_for(form.entries))


def zeros_on_host(shapes: PyTree) -> PyTree:
    """NumPy's, which need no program, but for the types that only JAX has."""
    zeros = lambda leaf: (np if isinstance(leaf.dtype, np.dtype) else jnp).zeros
    return jax.tree.map(lambda leaf: zeros(leaf)(leaf.shape, leaf.dtype), shapes)


class Standing(NamedTuple):
    """What Python needs to know of a run after each pass."""

    running: Any
    started: Any
    nit: Any
    status: Any

    @classmethod
    def of(cls, run: Run) -> "Standing":
        return cls(run.running, run.started, run.nit, run.status)

    def as_array(self) -> Array:
        return jnp.stack([jnp.asarray(part, jnp.int32) for part in self])


class Passes:
    """A run whose objective is evaluated elsewhere. It reuses the run's large buffers."""

    def __init__(self, solver: Solver, run: Run, trial: Any = None) -> None:
        solver = dataclasses.replace(solver.flat, space=solver.space.unnamed)
        self._size = solver.layout.size
        self._solver, self._run = jax.device_put(pack(solver)), pack(run)
        self.trial = call(trial_point, solver, run) if trial is None else trial

    def take(self, evaluation: Packed) -> Standing:
        """One pass, given the evaluation of `trial`."""
        program = _pass_program(self._solver.form, self._run.form, evaluation.form, self._size)
        self._run, self.trial, standing = program(self._solver, self._run, evaluation)
        return Standing(*np.asarray(standing).tolist())

    @property
    def run(self) -> Run:
        return unpack(self._run)


@functools.lru_cache(MAX_PASSES)
def _pass_program(solver: Form, run: Form, evaluation: Form, size: int) -> Callable:
    @unrounded_products()
    def solver_pass(*packed: Packed) -> tuple[Packed, Array, Array]:
        solver, run, evaluation = map(unpack, packed)
        run = absorb(solver, run, evaluation)
        outputs = pack(run), trial_point(solver, run), Standing.of(run).as_array()
        ahead.about_to_compile()
        return outputs

    return jax.jit(solver_pass, donate_argnums=1, compiler_options=options_for(size * size))


def options_for(entries: int) -> dict[str, Any]:
    """XLA's, for a program of one problem whose operands have that many entries."""
    return xla.for_small_arrays() if entries <= _FEW_ENTRIES else {}
