"""Ten times the work should take ten times the time and memory, and no more."""

import concurrent.futures
import gc
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxqn
from bench.manual import table
from bench.measure import compiled, in_turns, median_of, working_bytes
from bench.workloads import Workload, chain, peaks, spot, spots


def _growth(make: Callable[[int], Workload], size: int, wrap: Callable) -> tuple:
    """The small one is run ten times over, so that both are timed for as long."""

    def prepared(work: Workload, repeats: int) -> tuple[Callable[[], Any], int]:
        solve = wrap(lambda x0, *args: jaxqn.minimize(work.fun, x0, args, gtol=work.gtol))
        program = compiled(solve, work.x0, *work.args)

        def call() -> Any:
            for _ in range(repeats):
                result = jax.block_until_ready(program(work.x0, *work.args))
            return result

        return call, working_bytes(program)

    calls, memory = zip(prepared(make(size), 10), prepared(make(10 * size), 1), strict=True)
    timings = in_turns(dict(enumerate(calls)), rounds=15, budget=8).values()
    assert all(timing.output.success.mean() >= 0.998 for timing in timings)
    ten_small, large = (timing.seconds / float(timing.output.nfev.mean()) for timing in timings)
    sizes = f"{size:,} to {10 * size:,}"
    return make.__name__, sizes, 10 * large / ten_small, memory[1] / memory[0]


def _on_disk(make: Callable[[int], Any], count: int, folder: str) -> np.ndarray:
    """A memmap, filled from one seed after another."""
    first = np.asarray(make(0))
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        data = np.lib.format.open_memmap(file.name, "w+", first.dtype, (count, *first.shape[1:]))
    for start in range(0, count, len(first)):
        data[start : start + len(first)] = make(start)
    return data


def _peaks(count: int, folder: str) -> Callable[[], Any]:
    work, data = peaks(), _on_disk(lambda seed: peaks(seed=seed).args[0], count, folder)
    return lambda: jaxqn.minimize_batch(work.fun, work.x0[0], (data,), (None, 0), gtol=work.gtol)


def _spots(count: int, folder: str) -> Callable[[], Any]:
    starts = _on_disk(lambda seed: spots(seed=seed).starts, count, folder)
    counts, pixels = _on_disk(lambda seed: spots(seed=seed).counts, count, folder), spots().pixels
    return lambda: jaxqn.curve_fit_batch(spot, starts, pixels, counts, mapped="p0")


def _streamed(make: Callable[[int, str], Callable], count: int) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        seconds, held = _watched(make(count, folder))
    return make.__name__.strip("_"), f"{count:,}", seconds, held / 1e6


def _watched(solve: Callable[[], Any]) -> tuple[float, int]:
    """Seconds, and the most memory that the process held beyond its results."""
    solve()  # compiles
    gc.collect()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        before = peak = _resident_bytes()
        running = thread.submit(median_of, solve, 1)
        while not concurrent.futures.wait([running], 0.01).done:
            peak = max(peak, _resident_bytes())
    seconds, result, _ = running.result()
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
        table(
            "`minimize_batch` and `curve_fit_batch` from a memmap",
            ("workload", "problems", "seconds", "working memory beyond the results, MB"),
            (_streamed(make, count) for make in (_peaks, _spots) for count in (200_000, 2_000_000)),
        )
