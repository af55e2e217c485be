"""What a call costs once its program is compiled, and whether the cache's memory levels off."""

import functools
import gc
import resource
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.manual import table
from bench.measure import in_turns
from bench.workloads import PEAK_GRID, Workload, logits, peak, peaks, rosenbrock


def _warm_calls(peak_fit: Workload, regression: Workload) -> Iterator[tuple]:
    spot, logit = (
        jax.tree.map(lambda a: jnp.asarray(np.asarray(a)[0]), work[1:3])
        for work in (peak_fit, regression)
    )
    problems = {
        "a sum of squares": (lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), ()),
        "Rosenbrock": (rosenbrock, jnp.zeros(2), ()),
        "the same, jitted": (jax.jit(rosenbrock), jnp.zeros(2), ()),
        "a peak": (peak_fit.fun, *spot),
        "the same, from NumPy": (peak_fit.fun, *jax.tree.map(lambda a: np.array(a, float), spot)),
        "a logit": (regression.fun, *logit),
    }

    def row(name: str, call: functools.partial, trace: functools.partial) -> tuple:
        calls = {"call": call, "trace": trace}
        in_turns(calls, 1, 1)  # compiles
        return name, *(timing.ms for timing in in_turns(calls, 300, 4).values())

    # A new lambda each time, since JAX would remember the trace of a function that it has seen.
    trace = lambda fun, *inputs: jax.make_jaxpr(lambda *inputs: fun(*inputs))(*inputs) and None
    for name, (fun, x0, args) in problems.items():
        call = functools.partial(jaxqn.minimize, fun, x0, args)
        yield row(name, call, functools.partial(trace, fun, x0, *args))
    fit = functools.partial(jaxqn.curve_fit, peak, spot[0], PEAK_GRID, *spot[1])
    yield row("curve_fit of a peak", fit, functools.partial(trace, peak, spot[0], PEAK_GRID))


def _memory() -> Iterator[tuple]:
    for k in range(1, 1001):
        start = np.ones(k)  # each length is another program
        assert jaxqn.line_search(lambda x: jnp.sum(x**2), start, -start).success
        if k % 200 == 0:
            gc.collect()
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            yield k, len(jax.devices()[0].client.live_executables()), megabytes


def run() -> None:
    header = "problem", "the call", "of which the trace"
    problems = peaks(1), logits(1)
    with jax.enable_x64(False):  # so that NumPy's float64 has to be checked
        table("A warm call, in ms", header, _warm_calls(*problems))
    table("Different programs", ("programs", "executables alive", "peak memory, MB"), _memory())
