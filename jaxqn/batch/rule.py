"""The rule by which `jax.vmap` of a solve, at any depth of nesting, reaches the pool."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn import loop, sharding, trees
from jaxqn.batch import pool
from jaxqn.ops import take


def solve_one(task: pool.Task) -> loop.Run:
    """Run one problem to its end."""
    leaves, structure = jax.tree.flatten(task)
    return _solver(structure, (), [()] * len(leaves))(*leaves)


def _solver(
    structure: Any, shape: tuple[int, ...], mapped: list[tuple[bool, ...]]
) -> Callable[..., loop.Run]:
    """Solve a grid of problems. Each leaf has only the axes of `shape` that it is `mapped` over."""

    @jax.custom_batching.custom_vmap
    def solve(*leaves: Array) -> loop.Run:
        if not shape:
            return structure.unflatten(leaves).solve()

        def fetch(index: Array) -> list[Array]:
            place = jnp.unravel_index(index, shape) if len(shape) > 1 else (index,)
            return [
                _pick(leaf, [at for at, has in zip(place, axes, strict=True) if has])
                for leaf, axes in zip(leaves, mapped, strict=True)
                if any(axes)
            ]

        def build(own: list[Array]) -> pool.Task:
            rest = iter(own)
            pairs = zip(leaves, mapped, strict=True)
            return structure.unflatten([next(rest) if any(axes) else leaf for leaf, axes in pairs])

        own = [
            jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype)
            for leaf, axes in zip(leaves, mapped, strict=True)
            if any(axes)
        ]
        shared = [leaf for leaf, axes in zip(leaves, mapped, strict=True) if not any(axes)]
        queue = pool.Queue(math.prod(shape), fetch, build)
        lanes = structure.unflatten(leaves).solver.lanes
        runs = pool.solve_all(queue, own, trees.nbytes(shared), lanes)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), runs)

    @solve.def_vmap
    def add_axis(size: int, batched: list[bool], *leaves: Array) -> tuple[loop.Run, Any]:
        wider = [(has, *axes) for has, axes in zip(batched, mapped, strict=True)]
        solve = _solver(structure, (size, *shape), wider)
        runs = (
            sharding.automatically(solve, *leaves)
            if sharding.is_explicit(leaves)
            else solve(*leaves)
        )
        return runs, jax.tree.map(lambda _: True, runs)

    return solve


def _pick(leaf: Array, place: list[Array]) -> Array:
    for at in place:
        leaf = take(leaf, at)
    return leaf
