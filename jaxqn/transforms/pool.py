"""A pool of lanes: finished problems retire and waiting ones load, so none waits for another."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import trees
from jaxqn.arrays.ops import select, where
from jaxqn.loop.state import Run, finish
from jaxqn.loop.task import Task
from jaxqn.transforms import widths


class Queue(NamedTuple):
    """The problems of a batch. Only what differs between them is ever loaded into a lane."""

    size: int
    fetch: Callable[[Array], list[Array]]  # a problem's own data, by its index
    build: Callable[[list[Array]], Task]  # the problem, from its own data and the shared


class _Pool(NamedTuple):
    held: Array  # the problem in each lane; past the end of the queue, the lane is idle
    fresh: Array  # the lane's problem is yet to be started
    runs: Run
    waiting: Array  # the next problem to load
    finished: Run


def solve_all(queue: Queue, own: list[Any], shared_bytes: int, lanes: int | None) -> Run:
    """Solve a queue whose problems each have data shaped like `own`."""
    lane = jax.eval_shape(lambda own: queue.build(own).start(), own)
    if queue.size == 0:
        return _stack(jax.eval_shape(finish, lane), 0)
    lane_bytes = trees.nbytes((own, lane._replace(history=None)))
    narrow = min(queue.size, lanes or widths.for_cpu(lane_bytes, shared_bytes))
    wide = min(queue.size, lanes or widths.for_accelerator(trees.nbytes((own, lane))))
    drain = functools.partial(_drain, queue, lane)
    if narrow == wide:
        return drain(narrow)
    return lax.platform_dependent(cpu=lambda: drain(narrow), default=lambda: drain(wide))


def _drain(queue: Queue, lane: Run, width: int) -> Run:
    size = queue.size
    if width == 1:
        indices = jnp.arange(size, dtype=jnp.int32)
        return lax.map(lambda index: queue.build(queue.fetch(index)).solve(), indices)

    def load(held: Array, fresh: Array, run: Run) -> tuple[list[Array], Run]:
        own = queue.fetch(jnp.minimum(held, size - 1))
        return own, select(fresh, queue.build(own).start(), run)

    def turn(pool: _Pool) -> _Pool:
        own, runs = jax.vmap(load)(pool.held, pool.fresh, pool.runs)
        take_pass = jax.vmap(lambda own, run: queue.build(own).take_pass(run))
        runs = lax.fori_loop(0, widths.PASSES_A_TURN, lambda _, runs: take_pass(own, runs), runs)

        done = ~runs.running & (pool.held < size)
        rows = where(done, pool.held, size)
        finished = jax.tree.map(
            lambda out, leaf: out.at[rows].set(leaf, mode="drop"),
            pool.finished,
            jax.vmap(finish)(runs),
        )
        retired = jnp.cumsum(done, dtype=jnp.int32)
        held = where(done, pool.waiting + retired - 1, pool.held)
        return _Pool(held, done & (held < size), runs, pool.waiting + retired[-1], finished)

    pool = _Pool(
        held=jnp.arange(width, dtype=jnp.int32),
        fresh=jnp.ones(width, bool),
        runs=_stack(lane, width),
        waiting=jnp.int32(width),
        finished=_stack(jax.eval_shape(finish, lane), size),
    )
    return lax.while_loop(lambda pool: pool.waiting < size + width, turn, pool).finished


def _stack(shapes: Run, count: int) -> Run:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
