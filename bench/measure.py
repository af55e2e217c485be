"""Timing, checking and printing."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.workloads import Workload


class Timing(NamedTuple):
    seconds: float
    output: Any


def best_of(call: Callable[[], Any], repeats: int = 15, budget: float = 1.5) -> Timing:
    """The shortest of several calls. A slow call is not repeated past `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        output = jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return Timing(min(times), output)


def compiled(function: Callable, *inputs: Any) -> Any:
    return jax.jit(function).lower(*inputs).compile()


def timed(function: Callable, *inputs: Any) -> Timing:
    """The run time of a function, compiled beforehand."""
    program = compiled(function, *inputs)
    return best_of(lambda: program(*inputs))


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
    norms = jax.jit(jax.vmap(lambda *row: gradient_norm(work, *row)))(x, *work.args)
    return float(np.mean(norms <= work.gtol))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
