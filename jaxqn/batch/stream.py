"""Feeding a batch to compiled code in chunks: from several threads, in bounded memory."""

import concurrent.futures
import contextlib
import itertools
import math
import os
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.special import as_numbers, is_key, key_restorer
from jaxqn.arrays.trees import T, is_traced
from jaxqn.batch import settings
from jaxqn.solve import watched
from jaxqn.status import Status
from jaxqn.transforms import widths

DEVICE_BYTES = 2**29  # of an accelerator's memory, that a batch may use at a time


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(size: int, row_bytes: int, workers: int, on_cpu: bool, progress: bool) -> int:
    """Equal chunks: small enough to fit, to share out and to interrupt, but enough for a pool."""
    most = min(4096, 2**25 // row_bytes) if on_cpu else DEVICE_BYTES // row_bytes
    fewest = min(8, widths.for_cpu(row_bytes, 0, brief=False))
    if not (on_cpu or progress):
        fewest = 4 * widths.for_accelerator(row_bytes)
    count = max(math.ceil(size / max(most, 1)), min(max(8, 4 * workers), size // fewest), workers)
    return math.ceil(size / (count + -count % workers))


class Plan(NamedTuple):
    size: int
    chunk: int
    workers: int
    warm: bool  # if not, the first chunk runs alone
    bar: bool


def on_host(solve: Callable[[int], T], shapes: T, plan: Plan) -> T:
    """`solve(start)` for every chunk, gathered. An interrupt keeps what is finished."""
    fetch = lambda start: jax.tree.map(np.asarray, as_numbers(solve(start)))
    with contextlib.closing(_finished(fetch, plan)) as pieces:
        return _gathered(pieces, shapes, plan.size)


def on_devices(solve: Callable[[int], T], shapes: T, plan: Plan, join: Callable[[list], T]) -> T:
    """The same, but unless it is interrupted, the chunks stay where they are until their `join`."""
    pieces: dict[tuple[int, int], T] = {}
    try:
        with contextlib.closing(
            _finished(lambda at: jax.block_until_ready(solve(at)), plan)
        ) as each:
            pieces.update(each)
    except KeyboardInterrupt:
        return _gathered(as_numbers(pieces).items(), shapes, plan.size)
    return join([pieces[rows] for rows in sorted(pieces)])


def _finished(solve: Callable[[int], T], plan: Plan) -> Generator[tuple[tuple[int, int], T]]:
    """Each chunk's range of rows and its outcome. Threads solve, so that this one can hear."""
    size, chunk, workers, warm, bar = plan
    starts, solve = iter(range(0, size, chunk)), settings.carried(solve)
    pending: dict[concurrent.futures.Future, int] = {}
    threads = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        with watched.bar(total=size, unit="problem", disable=not bar) as meter:
            while True:
                for start in itertools.islice(starts, (2 * workers if warm else 1) - len(pending)):
                    pending[threads.submit(solve, start)] = start
                if not pending:
                    return
                # The timeout lets Python see an interrupt on every platform.
                for future in concurrent.futures.wait(pending, 0.1, "FIRST_COMPLETED").done:
                    start, warm = pending.pop(future), True
                    yield (start, min(start + chunk, size)), future.result()
                    meter.update(min(chunk, size - start))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _gathered(pieces: Iterable[tuple[tuple[int, int], T]], shapes: T, size: int) -> T:
    output = allocate(as_numbers(shapes), size)
    columns, finished = jax.tree.leaves(output), np.zeros(size, bool)
    with contextlib.suppress(KeyboardInterrupt):
        for (start, stop), piece in pieces:
            for column, part in zip(columns, jax.tree.leaves(piece), strict=True):
                column[start:stop] = np.asarray(part)[: stop - start]
            finished[start:stop] = True
    if not finished.all():
        mark_not_run(output, ~finished)
    return key_restorer(shapes)(handed_over(output))


def handed_over(output: T) -> T:
    """On the CPU as JAX's arrays, which copies nothing. An accelerator may not have the room."""
    if not settings.on_cpu():
        return output
    put = lambda leaf: (
        jax.device_put(leaf, may_alias=True) if isinstance(leaf, np.ndarray) else leaf
    )
    return jax.tree.map(put, output)


def shares_memory(leaf: Any) -> bool:
    """Whether NumPy can see an array without a copy."""
    return not (is_traced(leaf) or is_key(leaf)) and (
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
