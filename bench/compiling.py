"""The time from a first call to a compiled program, tracing included."""

import functools
import time

import jax
import jax.numpy as jnp

from bench import peers
from bench.measure import compiled, table
from bench.workloads import rosenbrock


def _seconds(solve: peers.Solve) -> float:
    x0 = jnp.zeros(10)
    jax.clear_caches()
    started = time.perf_counter()
    compiled(lambda x: solve(lambda x: rosenbrock(x), x, (), 1e-6, 1000), x0)
    return time.perf_counter() - started


def run() -> None:
    solvers = {
        "jaxqn L-BFGS": functools.partial(peers.ours, method="lbfgs"),
        "jaxqn BFGS": peers.ours,
        **peers.PEERS,
    }
    rounds = [{name: _seconds(solve) for name, solve in solvers.items()} for _ in range(5)]
    rows = [(name, min(seconds[name] for seconds in rounds)) for name in solvers]
    table("Compiling a solve of 10 variables", ("solver", "seconds"), rows)
