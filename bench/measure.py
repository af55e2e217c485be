"""Timing and checking."""

import functools
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.manual import figure
from bench.workloads import Workload


class Timing(NamedTuple):
    seconds: float  # the median
    output: Any
    spread: float | None  # half the interquartile range. None after a single run

    @classmethod
    def of(cls, runs: list[float], output: Any) -> "Timing":
        low, high = np.percentile(runs, [25, 75])
        return cls(statistics.median_low(runs), output, (high - low) / 2 if runs[1:] else None)

    @property
    def ms(self) -> str:
        spread = f" ±{self.spread / self.seconds:.0%}" if self.spread else ""
        return figure(1e3 * self.seconds) + spread


def in_turns(calls: dict[Any, Callable[[], Any]], rounds: int, budget: float) -> dict[Any, Timing]:
    """Each call's median time. They take turns, so that they share the machine's moods.

    A call that has used up `budget` seconds sits out the remaining rounds.
    """
    times: dict[Any, list[float]] = {name: [] for name in calls}
    outputs = {}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < budget:
                started = time.perf_counter()
                outputs[name] = jax.block_until_ready(call())
                times[name].append(time.perf_counter() - started)
    return {name: Timing.of(runs, outputs[name]) for name, runs in times.items()}


def median_of(call: Callable[[], Any], repeats: int = 15, budget: float = 1.5) -> Timing:
    return in_turns({None: call}, repeats, budget)[None]


def compiled(function: Callable, *inputs: Any) -> Any:
    return jax.jit(function).lower(*inputs).compile()


def ready(function: Callable, *inputs: Any) -> Callable[[], Any]:
    """The call on these inputs, compiled beforehand."""
    return functools.partial(compiled(function, *inputs), *inputs)


def timed(function: Callable, *inputs: Any) -> Timing:
    return median_of(ready(function, *inputs))


def working_bytes(program: Any) -> int:
    """What a compiled program allocates besides its inputs."""
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def gradient_norm(work: Workload, x: Any, *args: Any) -> jax.Array:
    """max|projected gradient|, computed afresh: no solver's own flag is trusted."""
    gradient = jax.grad(work.fun)(x, *args)
    if work.box is not None:
        gradient = jnp.clip(gradient, x - work.box[1], x - work.box[0])
    return jnp.abs(gradient).max()


def share_solved(work: Workload, x: Any) -> float:
    """Of a batch, or of a single problem."""
    norm = functools.partial(gradient_norm, work)
    norms = jax.jit(norm if work.x0.ndim == 1 else jax.vmap(norm))(x, *work.args)
    return float(np.mean(norms <= work.gtol))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
