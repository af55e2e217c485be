"""How fast `starts=` finds the best minimum, and what it costs in a batch."""

import ctypes
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench.manual import table
from bench.measure import in_turns
from bench.multimodal import PROBLEMS, Multimodal
from bench.workloads import spot, spots

STARTS, _TIMED_SEEDS = 64, 11
_SAME = 1e-4  # relative to the value: a fit within this of the lowest has found the best minimum
_SPOTS = {"lower": np.array([1, 0, 0, 0.5, 0]), "upper": np.array([2000, 8, 8, 4, 50])}


def _by_jaxqn(problem: Multimodal, y: np.ndarray, start: np.ndarray, **options: Any) -> np.ndarray:
    options |= dict(zip(("lower", "upper"), np.transpose(problem.bounds), strict=True))
    if problem.x is None:
        return np.asarray(jaxqn.likelihood_fit(problem.model, start, (y,), **options).x)
    return np.asarray(jaxqn.curve_fit(problem.model, start, problem.x, y, **options).x)


def race(problem: Multimodal, seed: int) -> np.ndarray:
    """For jaxqn and for the peer: whether it found the best minimum, and its time."""
    (truth, y), middle = problem.data(seed), np.mean(problem.bounds, axis=1)
    calls = (
        lambda: _by_jaxqn(problem, y, middle, starts=STARTS),
        lambda: (
            scipy.optimize.differential_evolution(problem.value, problem.bounds, (y,), rng=seed).x
        ),
    )
    values, seconds = [], []
    for call in calls:
        started = time.perf_counter()
        values.append(problem.value(call(), y))
        seconds.append(time.perf_counter() - started)
    best = min(*values, problem.value(_by_jaxqn(problem, y, truth), y))
    return np.append(np.array(values) <= best + _SAME * abs(best), seconds)


def _multimodal() -> Iterator[tuple]:
    for name, problem in PROBLEMS.items():
        seconds = [race(problem, seed)[2:] for seed in range(_TIMED_SEEDS)]
        ours, theirs = 1e3 * np.median(seconds, axis=0)
        yield name, ours, theirs, theirs / ours


def _spots(starts: int | None) -> Any:
    p0, pixels, counts = spots()
    options = _SPOTS | {"mapped": "p0", "starts": starts}
    return lambda: jaxqn.curve_fit_batch(spot, p0, pixels, counts, **options)


def _megabytes(starts: int | None) -> list[float]:
    """Of a new process: its peak while it compiles, and what a warm call adds at most."""
    command = [sys.executable, "-m", __name__, str(starts or 0)]
    return list(map(float, subprocess.check_output(command).split()))


def _peak_megabytes() -> float:
    """`getrusage` would give the parent's peak, if that is higher."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _batch() -> Iterator[tuple]:
    with jax.enable_x64(False):
        calls = {starts: _spots(starts) for starts in (None, 16)}
        in_turns(calls, 1, 1)
        timings = in_turns(calls, rounds=5, budget=10)
    for starts, timing in timings.items():
        ratio, success = timing.seconds / timings[None].seconds, int(timing.output.success.sum())
        yield starts or "none", timing.ms, ratio, success, *_megabytes(starts)


def run() -> None:
    header = "", "jaxqn", "`differential_evolution`", "times faster"
    table("Multimodal fits, ms", header, _multimodal())
    header = (
        "`starts`",
        "ms",
        "ratio",
        "successes",
        "peak of the first call, MB",
        "a warm call adds, MB",
    )
    table("20,000 `spots` from many starts", header, _batch())


if __name__ == "__main__":
    jax.block_until_ready((call := _spots(int(sys.argv[1]) or None))())
    print(_peak_megabytes())
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse what the compiler has freed
    Path("/proc/self/clear_refs").write_text("5")  # lowers the peak to the present size
    before = _peak_megabytes()
    jax.block_until_ready(call())
    print(_peak_megabytes() - before)
