"""A pool of lanes, which take their passes in lockstep.

A lane whose problem is finished loads the next from the queue, so no problem waits for another.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import control, trees
from jaxqn.arrays.ops import put, select, take, where
from jaxqn.arrays.special import vmap_leaves
from jaxqn.arrays.trees import T
from jaxqn.compat import cpu_order, xla
from jaxqn.execution import lanes, widths
from jaxqn.execution.task import Task
from jaxqn.loop import stages
from jaxqn.loop.state import Run
from jaxqn.tracing.programs import programs_in

_STATE_COPIES = 3  # of a run, during a pass: the old, the new and what lies between


class Queue(NamedTuple):
    """The problems of a batch. Only what differs between them is ever loaded into a lane."""

    size: int
    fetch: Callable[[Array], list[Array]]  # a problem's own data, by its index
    build: Callable[[list[Array]], Task]  # the problem, from its own data and the shared
    wanted: Array | None  # which problems to solve, if not all
    all_tasks: Task  # with the batch's axes in its leaves, so only its static parts are of use

    def in_order(self) -> tuple[Any, Callable[[Array], Array]]:
        """How many problems are to be solved, and the index of the one at each position."""
        if self.wanted is None:
            return self.size, lambda position: position
        order = jnp.argsort(~self.wanted, stable=True).astype(jnp.int32)
        return self.wanted.sum(dtype=jnp.int32), lambda position: take(order, position)


class _Pool(NamedTuple):
    held: Array  # the problem in each lane
    busy: Array  # if not, the lane keeps its last problem, whose point is valid for its data
    fresh: Array  # the lane's problem is yet to be started
    runs: Any
    waiting: Array  # the next problem to load
    finished: Run


def solve_all(queue: Queue, own: list[Any], shared_bytes: int) -> Run:
    """Solve a queue whose problems each have data shaped like `own`."""
    lane = jax.eval_shape(lambda own: queue.build(own).start(), own)
    if queue.size == 0:
        return _stack(jax.eval_shape(queue.all_tasks.finish, lane), 0)
    lane_bytes = trees.nbytes((own, lane)) - trees.nbytes(lane.history)
    run, step = functools.partial(_run, queue, lane), queue.all_tasks.solver.step
    if asked := queue.all_tasks.schedule.lanes:
        return run(min(queue.size, asked))

    evaluate = lambda inputs: step.evaluator(queue.build(inputs[0]).objective, inputs[1])
    working = widths.working_bytes(evaluate, (own, lane.point.x))
    working += trees.nbytes(own) + _STATE_COPIES * trees.nbytes(lane)
    sizes = queue.size, lane_bytes, shared_bytes, working
    programs = programs_in(queue.all_tasks)
    narrow = widths.of_pool_on_cpu(*sizes, step.few_passes, programs, step.long_pass)
    # Those that are `wanted` are mostly few, and every lane pays for their passes.
    most = queue.size if queue.wanted is None else min(queue.size, widths.FEW)
    return widths.by_platform(run, narrow, min(most, widths.for_accelerator(working, shared_bytes)))


def _run(queue: Queue, lane: Any, width: int) -> Run:
    if width == 1:
        return _one_by_one(queue, lane)
    if width == queue.size and queue.wanted is None:
        return _all_at_once(queue)
    return _drain(queue, lane, width)


def _one_by_one(queue: Queue, lane: Any) -> Run:
    size, place = queue.in_order()
    solve = lambda index: queue.build(queue.fetch(index)).solve()
    if queue.wanted is None:
        return lax.map(solve, jnp.arange(size, dtype=jnp.int32))
    fill = lambda position, runs: put(runs, place(position), solve(place(position)))
    outcome = jax.eval_shape(queue.all_tasks.finish, lane)
    return control.repeat(size, fill, _stack(outcome, queue.size))


def _all_at_once(queue: Queue) -> Run:
    """With a lane for each problem, nothing is loaded or stored on the way."""
    own = vmap_leaves(queue.fetch)(indices := jnp.arange(queue.size, dtype=jnp.int32))
    runs = vmap_leaves(lambda own, _: queue.build(own).start())(own, indices)
    going, turn = lambda runs: runs.running.any(), functools.partial(_take_passes, queue, own)
    return vmap_leaves(queue.all_tasks.finish)(_take_turns(queue, queue.size, going, turn, runs))


def _take_passes(queue: Queue, own: list[Array], runs: Run) -> Run:
    """Those of one turn, in every lane."""

    @vmap_leaves
    def take_pass(own: list[Array], run: Any) -> Any:
        objective, solver, *_ = queue.build(own)
        # The faster forms have a fixed cost, and no rules for the types that a mesh brings.
        if queue.size < widths.LONG_QUEUE or not jax.sharding.get_abstract_mesh().empty:
            return stages.take_pass(objective, solver, run)
        return stages.take_pass(objective, solver, run, lanes.branch, xla.with_scalars_fused)

    passes = widths.passes_a_turn(queue.all_tasks.solver.step.few_passes)
    return control.repeat(passes, lambda _, runs: take_pass(own, runs), runs)


def _take_turns(
    queue: Queue, width: int, going: Callable[[T], Array], turn: Callable[[T], T], start: T
) -> T:
    """A `while_loop`, for turns that change nothing once all is done."""
    count = widths.turns_a_wait(width, queue.all_tasks.solver.step.few_passes)
    several = lambda state: control.repeat(count, lambda _, state: turn(state), state)
    return control.while_loop(going, turn if count == 1 else several, start)


def _drain(queue: Queue, lane: Any, width: int) -> Run:
    size, place = queue.in_order()

    def load(held: Array, fresh: Array, run: Any) -> tuple[list[Array], Any]:
        own = queue.fetch(place(held))
        return own, select(fresh, queue.build(own).start(), run)

    def turn(pool: _Pool) -> _Pool:
        own, runs = vmap_leaves(load)(pool.held, pool.fresh, pool.runs)
        runs = _take_passes(queue, own, runs)

        done = ~runs.running & pool.busy
        rows = where(done, jax.vmap(place)(pool.held), queue.size)
        finished = _stored(pool.finished, rows, vmap_leaves(queue.all_tasks.finish)(runs))
        retired = jnp.cumsum(done, dtype=jnp.int32)
        following = pool.waiting + retired - 1
        fresh = done & (following < size)
        held, busy = where(fresh, following, pool.held), where(done, fresh, pool.busy)
        return _Pool(held, busy, fresh, runs, pool.waiting + retired[-1], finished)

    first = jnp.arange(width, dtype=jnp.int32)
    pool = _Pool(
        held=jnp.minimum(first, size - 1),
        busy=first < size,
        fresh=jnp.ones(width, bool),
        runs=_stack(lane, width),
        waiting=jnp.int32(width),
        finished=_stack(jax.eval_shape(queue.all_tasks.finish, lane), queue.size),
    )
    return _take_turns(queue, width, lambda pool: pool.waiting < size + width, turn, pool).finished


def _stored(finished: Run, rows: Array, runs: Run) -> Run:
    """With the `runs` at those `rows`. Any that lie past the end are dropped."""
    (columns, structure), leaves = jax.tree.flatten(finished), jax.tree.leaves(runs)
    store = lambda k, rows: columns[k].at[rows].set(leaves[k], mode="drop")
    return jax.tree.unflatten(structure, cpu_order.in_turn(store, columns, rows))


def _stack(shapes: Run, count: int) -> Run:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
