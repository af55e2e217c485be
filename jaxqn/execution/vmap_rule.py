"""The rule by which `jax.vmap` of a solve, at any depth of nesting, reaches the pool."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import trees
from jaxqn.arrays.ops import take
from jaxqn.compat import cpu_order
from jaxqn.execution import pool
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.task import Task
from jaxqn.linalg.products import unrounded_products
from jaxqn.loop.state import Run
from jaxqn.tracing.programs import uses_vmap_axis


def solve_one(task: Task, wanted: Array | None = None) -> Run:
    """Run one problem to its end. In a batch, the runs that are not `wanted` are void."""
    if uses_vmap_axis(task):
        return task.solve()
    leaves, structure = jax.tree.flatten((task, wanted))
    return _solver(structure, (), [()] * len(leaves))(*leaves)


def _solver(
    structure: Any, shape: tuple[int, ...], mapped: list[tuple[bool, ...]]
) -> Callable[..., Run]:
    """Solve a grid of problems. Each leaf has only the axes of `shape` that it is `mapped` over."""

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Array) -> Run:
        task, wanted = structure.unflatten(leaves)
        if not shape:
            return task.solve()
        of_task = mapped if wanted is None else mapped[:-1]
        grids, build = trees.separate(task, map(any, of_task))
        columns = list(zip(grids, filter(any, of_task), strict=True))
        if wanted is not None:
            lacking = [axis for axis, has in enumerate(mapped[-1]) if not has]
            wanted = jnp.broadcast_to(jnp.expand_dims(wanted, lacking), shape).ravel()

        def pick(k: int, index: Array) -> Array:
            place = jnp.unravel_index(index, shape) if len(shape) > 1 else (index,)
            return _pick(*columns[k], place)

        fetch = functools.partial(cpu_order.in_turn, pick, grids)
        own = [jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype) for leaf, axes in columns]
        size, shared_bytes = math.prod(shape), trees.nbytes(task) - trees.nbytes(grids)
        queue = pool.Queue(size, fetch, build, wanted, task)
        runs = pool.solve_all(queue, own, shared_bytes)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), runs)

    @solve.def_vmap
    @unrounded_products()
    def add_axis(size: int, batched: list[bool], *leaves: Array) -> tuple[Run, Any]:
        wider = [(has, *axes) for has, axes in zip(batched, mapped, strict=True)]
        runs = in_any_context()(_solver(structure, (size, *shape), wider))(*leaves)
        return runs, jax.tree.map(lambda _: True, runs)

    return solve


def _pick(leaf: Array, axes: tuple[bool, ...], place: tuple[Array, ...]) -> Array:
    for at, has in zip(place, axes, strict=True):
        leaf = take(leaf, at) if has else leaf
    return leaf
