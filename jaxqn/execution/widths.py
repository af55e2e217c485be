"""How many problems advance at once, as the lanes of a pool or the rows of a block.

`python -m bench tuning` measures the choices for the CPU, and `make gpu-check` those for a GPU.
"""

import os
from collections.abc import Callable

import jax
from jax import lax

from jaxqn.arrays.trees import PyTree, T
from jaxqn.compat.liveness import peak_bytes
from jaxqn.compat.xla import FUSES_SMALL_LOOPS, may_deadlock
from jaxqn.data import memory
from jaxqn.tracing.programs import Program

CACHE_BYTES = 2**18
# From this many problems, a pass that is tuned for the pool repays its fixed cost at each call.
LONG_QUEUE = 64
# On an accelerator, this many small problems take hardly longer than one.
FEW = 2**11
# This many fill it. More would only have longer to wait for the last of them.
_MANY = 2**16
# So do fewer that use this many bytes, once those outweigh the shared data that each pass reads.
_USEFUL_BYTES, _TIMES_SHARED = 2**30, 16
_MEMORY_SHARE = 1 / 8  # of the device's memory: the most that they may use
PASSES_A_WAIT = 4
_WIDEST_ON_CPU, _BLOCK = 128, 8
_SMALL_BATCH = 16 * _BLOCK  # fits in the cache as it is


def by_platform(run: Callable[[int], T], cpu: int, accelerator: int) -> T:
    """`run(width)`, with the width for the platform that it is compiled for."""
    if cpu == accelerator:
        return run(cpu)
    return lax.platform_dependent(cpu=lambda: run(cpu), default=lambda: run(accelerator))


def working_bytes(function: Callable[[PyTree], PyTree], own: PyTree) -> int:
    """What `function` allocates for one problem, whose `own` inputs those are."""
    return max(1, peak_bytes(jax.make_jaxpr(lambda own: function(own))(own)))


def passes_a_turn(few_passes: bool) -> int:
    """Storing and loading costs about one pass; a finished lane idles for half a turn on average.

    For a run of a few expensive passes, it is the idling that counts.
    """
    return 1 if few_passes else 4


def turns_a_wait(width: int, few_passes: bool) -> int:
    """An accelerator tells the host whether to go on, so its wider pools ask less often."""
    return PASSES_A_WAIT // passes_a_turn(few_passes) if width > _WIDEST_ON_CPU else 1


def for_cpu(lane_bytes: int, shared_bytes: int, few_passes: bool, long_pass: bool = False) -> int:
    """Narrow, so that the lanes stay in the cache."""
    # Where each operation is dispatched on its own, more lanes have to share that cost.
    width = 64 if not FUSES_SMALL_LOOPS else 32 if long_pass else 8
    if shared_bytes > CACHE_BYTES // 4:  # the lanes share each read of it in a matrix product
        return max(1, min(64, max(shared_bytes, 4 * CACHE_BYTES) // lane_bytes))
    # An expensive pass is too large for one kernel in any version, so it gains from more lanes.
    fitting = min(_WIDEST_ON_CPU if few_passes else width, width * CACHE_BYTES // 8 // lane_bytes)
    return fitting if fitting >= 4 else 1


def of_pool_on_cpu(
    size: int,
    lane_bytes: int,
    shared_bytes: int,
    working: int,
    few_passes: bool,
    programs: list[Program],
    long_pass: bool = False,
) -> int:
    """`for_cpu`, as far as the `size` of the batch, the memory and the `programs` allow."""
    fitting = for_cpu(lane_bytes, shared_bytes, few_passes, long_pass)
    width = min(size, fitting, most_on_cpu(working, shared_bytes))
    return 1 if any(may_deadlock(each.closed, width) for each in programs) else width


def block_for_cpu(size: int, row_bytes: int, working: int, wide: bool) -> int:
    fitting = min(_WIDEST_ON_CPU, CACHE_BYTES // max(1, row_bytes)) if wide else 0
    return min(size if size <= _SMALL_BATCH else max(_BLOCK, fitting), most_on_cpu(working))


def most_on_cpu(working: int, shared_bytes: int = 0) -> int:
    """As many as there is memory for, while every core does the same."""
    return _affordable(working, shared_bytes, memory.host_memory() / cores())


def for_accelerator(working: int, shared_bytes: int = 0) -> int:
    """Wide, since a pass costs the same until the device is full."""
    return min(_MANY, _affordable(working, shared_bytes, memory.device_memory()))


def _affordable(working: int, shared_bytes: int, memory_bytes: float) -> int:
    """A power of two, so that it seldom differs between machines."""
    useful = max(_USEFUL_BYTES, _TIMES_SHARED * shared_bytes)
    count = int(min(useful, _MEMORY_SHARE * memory_bytes)) // working
    return 1 << max(0, count.bit_length() - 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
