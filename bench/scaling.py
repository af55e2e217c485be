"""Ten times the work should take ten times the time and memory, and no more."""

from collections.abc import Callable

import jax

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


def run() -> None:
    table(
        "Growth with tenfold size",
        ("workload", "size", "time an evaluation", "memory"),
        [_growth(peaks, 20_000, jax.vmap), _growth(chain, 400_000, lambda solve: solve)],
    )
