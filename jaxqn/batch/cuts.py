"""How a batch is cut into chunks, and how many of those are under way at once.

Only the rows and their outcomes count here. A pool or a block keeps its own work within bounds.
"""

import math
from typing import NamedTuple

from jaxqn.batch import placement
from jaxqn.batch.job import Resources
from jaxqn.data import memory
from jaxqn.execution import widths

_RESIDENT_SHARE = 1 / 4  # of an accelerator's memory: a batch up to that is loaded whole
_CPU_BYTES, _STREAMED_BYTES = 2**25, 2**30  # of one chunk
_FEW = 256  # rows. One by one they take about a second, and a fused stage ten to compile
_LEAST_CHUNKS = 8  # for a progress bar to move, and an interrupt to keep something


class Cut(NamedTuple):
    chunk: int
    workers: int
    on_cpu: bool
    all_cores_busy: bool  # every core has a chunk
    resident: bool  # the outcome is to stay on the accelerator


def of(size: int, exact: bool, row_bytes: int, resources: Resources, long: bool = False) -> Cut:
    """If the size is not `exact`, but differs from call to call, nearby ones share their cut.

    Chunks may be `long` if they end soon anyway. That saves calls, where Python takes each pass.
    """
    mesh, progress, chunk_size = resources
    on_cpu = placement.on_cpu() if mesh is None else mesh.devices.flat[0].platform == "cpu"
    planned = size if exact else 1 << (size - 1).bit_length()
    share = math.ceil(planned / resources.parts)
    room = _RESIDENT_SHARE * memory.device_memory()
    resident = not (on_cpu or chunk_size) and share * row_bytes <= room
    if on_cpu:
        workers = widths.cores() if mesh is None else 1
        on_each = on_a_cpu(share, row_bytes, workers, long and not progress)
    else:
        # While one thread waits for its chunk to be solved, the other moves data.
        workers = 1 if resident or mesh is not None else 2
        most = share if resident else int(min(_STREAMED_BYTES, room / 2)) // row_bytes
        on_each = _equal_chunks(share, most, _LEAST_CHUNKS if progress else 1, workers)
    chunk = min(planned, resources.parts * on_each)
    if resources.several_hosts or (chunk_size and chunk_size < planned):
        chunk = chunk_size or size
    all_cores_busy = on_cpu and 1 < workers <= math.ceil(planned / chunk)
    return Cut(chunk, workers, on_cpu, all_cores_busy, resident)


def on_a_cpu(size: int, row_bytes: int, workers: int, long: bool = False) -> int:
    """Small enough to fit, to share out and to interrupt, but enough for a pool."""
    if long:
        return _equal_chunks(size, _CPU_BYTES // row_bytes, 1, workers)
    # Each chunk holds Python's lock for a moment, so more threads need longer chunks.
    most = min(1024 * max(4, workers), _CPU_BYTES // row_bytes)
    fewest = min(8, widths.for_cpu(row_bytes, 0, few_passes=False))
    return _equal_chunks(size, most, min(max(_LEAST_CHUNKS, 2 * workers), size // fewest), workers)


def few(row_bytes: int) -> int:
    """How many rows of a chunk may take their second stage one by one."""
    return max(1, min(_FEW, _CPU_BYTES // row_bytes))


def _equal_chunks(size: int, most: int, least_count: int, workers: int) -> int:
    """Their length, with as many for each worker."""
    count = max(math.ceil(size / max(most, 1)), least_count, workers)
    return math.ceil(size / (count + -count % workers))
