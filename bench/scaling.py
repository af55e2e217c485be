"""Ten times the work should take ten times the time and memory, and no more."""

import concurrent.futures
import gc
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxqn
from bench.measure import best_of, compiled, table, working_bytes
from bench.workloads import Workload, chain, peaks


def _cost(work: Workload, wrap: Callable) -> tuple[float, int]:
    """Seconds for one evaluation of every problem, and bytes."""
    solve = wrap(lambda x0, *args: jaxqn.minimize(work.fun, x0, args, gtol=work.gtol))
    program = compiled(solve, work.x0, *work.args)
    seconds, result = best_of(lambda: program(work.x0, *work.args))
    assert result.success.mean() >= 0.998
    return seconds / float(result.nfev.mean()), working_bytes(program)


def _growth(make: Callable[[int], Workload], size: int, wrap: Callable) -> tuple:
    small, large = _cost(make(size), wrap), _cost(make(10 * size), wrap)
    return make.__name__, f"{size:,} to {10 * size:,}", large[0] / small[0], large[1] / small[1]


def _streamed(count: int, folder: str) -> tuple[float, int]:
    """Seconds, and the most memory that the process held beyond its results."""
    work = peaks(20_000)
    data = np.lib.format.open_memmap(f"{folder}/{count}.npy", "w+", "float32", (count, 64))
    for start in range(0, count, 20_000):
        data[start : start + 20_000] = peaks(20_000, seed=start).args[0]
    solve = lambda: jaxqn.minimize_batch(work.fun, work.x0[0], (data,), (None, 0), gtol=work.gtol)
    solve()  # compiles
    gc.collect()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        before = peak = _resident_bytes()
        running = thread.submit(best_of, solve, 1)
        while not concurrent.futures.wait([running], 0.01).done:
            peak = max(peak, _resident_bytes())
    seconds, result = running.result()
    assert result.success.mean() >= 0.998
    return seconds, max(peak - before - sum(leaf.nbytes for leaf in jax.tree.leaves(result)), 0)


def _resident_bytes() -> int:
    """Without the pages of mapped files, which the system drops when it needs the room."""
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def run() -> None:
    table(
        "Growth with tenfold size",
        ("workload", "size", "time an evaluation", "memory"),
        [_growth(peaks, 20_000, jax.vmap), _growth(chain, 400_000, lambda solve: solve)],
    )
    if sys.platform == "linux":
        with tempfile.TemporaryDirectory() as folder:
            costs = {count: _streamed(count, folder) for count in (200_000, 2_000_000)}
        table(
            "`minimize_batch` of `peaks` from a memmap",
            ("problems", "seconds", "working memory beyond the results, MB"),
            ((f"{count:,}", seconds, held / 1e6) for count, (seconds, held) in costs.items()),
        )
