"""Feeding a batch to compiled code in chunks: from several threads, in bounded memory."""

import concurrent.futures
import itertools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.special import as_numbers, is_key, key_restorer
from jaxqn.arrays.trees import T, is_traced
from jaxqn.batch import settings
from jaxqn.solve import watched
from jaxqn.status import Status


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(size: int, row_bytes: int, workers: int, on_cpu: bool, progress: bool) -> int:
    """Equal chunks: small enough to fit and to share out, large enough to keep a pool full."""
    most = min(4096, 2**25 // row_bytes) if on_cpu else 2**29 // row_bytes
    turns = 4 if progress or workers > 1 else 1
    count = max(math.ceil(size / max(most, 1)), min(turns * workers, size // 8), workers)
    return math.ceil(size / (count + -count % workers))


class Plan(NamedTuple):
    size: int
    chunk: int
    workers: int
    warm: bool  # if not, the first chunk runs alone


def run(solve: Callable[[int], T], shapes: T, plan: Plan, bar: bool) -> T:
    """`solve(start)` for every chunk, gathered on the host. An interrupt keeps what is finished."""
    size, chunk, workers, warm = plan
    output = allocate(as_numbers(shapes), size)
    columns, finished = jax.tree.leaves(output), np.zeros(size, bool)

    @settings.carried
    def fetch(start: int) -> list[np.ndarray]:
        return [np.asarray(leaf) for leaf in as_numbers(jax.tree.leaves(solve(start)))]

    starts = iter(range(0, size, chunk))
    pending: dict[concurrent.futures.Future, int] = {}
    threads = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        with watched.bar(total=size, unit="problem", disable=not bar) as meter:
            while True:
                for start in itertools.islice(starts, (2 * workers if warm else 1) - len(pending)):
                    pending[threads.submit(fetch, start)] = start
                if not pending:
                    break
                # The timeout lets Python see an interrupt on every platform.
                for future in concurrent.futures.wait(pending, 0.1, "FIRST_COMPLETED").done:
                    start, warm = pending.pop(future), True
                    count = min(chunk, size - start)
                    for column, piece in zip(columns, future.result(), strict=True):
                        column[start : start + count] = piece[:count]
                    finished[start : start + count] = True
                    meter.update(count)
    except KeyboardInterrupt:
        mark_not_run(output, ~finished)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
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
