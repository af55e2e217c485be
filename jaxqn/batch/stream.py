"""Feeding a batch to compiled code in chunks: from several threads, in bounded memory."""

import collections
import concurrent.futures
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.meshes import is_global
from jaxqn.arrays.special import as_numbers, is_key, key_restorer
from jaxqn.arrays.trees import T, is_traced, separate
from jaxqn.batch import placement
from jaxqn.execution import watching
from jaxqn.execution.threads import carried
from jaxqn.status import Status


class Plan(NamedTuple):
    size: int
    chunk: int
    workers: int
    bar: bool
    shapes: Callable[[], Any]  # of a chunk's outcome, in case none is finished


def on_host(solve: Callable[[int], T], plan: Plan) -> T:
    """`solve(start)` for every chunk, gathered. An interrupt keeps what is finished."""
    store = _Store(plan)
    _drive(lambda start: store.keep(start, solve(start)), plan)
    return store.closed()


def on_devices(solve: Callable[[int], T], plan: Plan, join: Callable[[list], T]) -> T:
    """Like `on_host`, but unless it is interrupted the chunks stay on the devices until `join`."""
    pieces: dict[int, T] = {}
    if _drive(lambda start: pieces.update({start: jax.block_until_ready(solve(start))}), plan):
        return join([pieces[start] for start in sorted(pieces)])
    store = _Store(plan)
    for start, piece in pieces.copy().items():
        store.keep(start, piece)
    return store.closed()


def _drive(work: Callable[[int], None], plan: Plan) -> bool:
    """`work(start)` for every chunk, and whether no interrupt came first.

    Each thread takes its next chunk by itself. This one only listens, and so keeps no core busy.
    """
    size, chunk, workers, bar, _ = plan
    starts, over = collections.deque(range(0, size, chunk)), threading.Event()
    threads = concurrent.futures.ThreadPoolExecutor(workers)

    @carried
    def take() -> None:
        while True:
            try:
                start = starts.popleft()
            except IndexError:
                return
            work(start)
            if bar and not over.is_set():
                meter.update(min(chunk, size - start))

    try:
        with watching.bar(bar, total=size, unit="problem") as meter:
            pending = {threads.submit(take) for _ in range(min(workers, len(starts)))}
            while pending:  # the timeout lets Python see an interrupt on every platform
                done, pending = concurrent.futures.wait(pending, 0.1, "FIRST_EXCEPTION")
                for future in done:
                    future.result()
    except KeyboardInterrupt:
        return False
    finally:
        over.set()
        starts.clear()
        threads.shutdown(wait=False)
    return True


class _Store:
    """The outcome on the host. After an interrupt, chunks that are still running come too late."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._finished = plan, np.zeros(plan.size, bool)
        self._output: Any = None
        self._open, self._lock = True, threading.Lock()

    def keep(self, start: int, piece: Any) -> None:
        parts = jax.device_get(as_numbers(jax.tree.leaves(piece)))
        rows = slice(start, start + self._plan.chunk)
        count = len(self._finished[rows])
        with self._lock:
            if not self._open:  # it was interrupted, and has been handed over
                return
            if self._output is None:
                self._allocate(piece)
            for column, part in zip(jax.tree.leaves(self._output), parts, strict=True):
                column[rows] = part[:count]
            self._finished[rows] = True

    def closed(self) -> Any:
        with self._lock:
            self._open = False
        if self._output is None:
            self._allocate(self._plan.shapes())
        output, self._output = self._output, None
        if not self._finished.all():
            mark_not_run(output, ~self._finished)
        return self._typed(handed_over(output))

    def _allocate(self, like: Any) -> None:
        self._output, self._typed = allocate(as_numbers(like), self._plan.size), key_restorer(like)


def handed_over(output: T) -> T:
    """On the CPU as JAX's arrays, which copies nothing. An accelerator may not have the room."""
    if not placement.on_cpu():
        return output
    on_host, merge = separate(output, (isinstance(a, np.ndarray) for a in jax.tree.leaves(output)))
    return merge(jax.device_put(on_host, may_alias=True))


def shares_memory(leaf: Any) -> bool:
    """Whether NumPy can see an array without a copy."""
    return not (is_traced(leaf) or is_key(leaf) or is_global(leaf)) and (
        isinstance(leaf, np.ndarray) or [device.platform for device in leaf.devices()] == ["cpu"]
    )


def allocate(like: T, size: int) -> T:
    """Empty arrays on the host, with `size` rows each."""
    return jax.tree.map(lambda leaf: _aligned((size, *leaf.shape[1:]), leaf.dtype), like)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array, aligned so that JAX can take it over."""
    count = math.prod(shape) * dtype.itemsize
    memory = np.empty(count + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + count].view(dtype).reshape(shape)


def mark_not_run(output: Any, rows: np.ndarray | slice) -> None:
    """In a result or a fit on the host."""
    for column in jax.tree.leaves(output):
        column[rows] = np.nan if jnp.issubdtype(column.dtype, jnp.inexact) else 0
    result = getattr(output, "result", output)
    result.status[rows] = result.state.run.status[rows] = Status.NOT_RUN
