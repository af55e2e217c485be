"""Many small problems, beside the peers under both `vmap` and `lax.map`."""

from collections.abc import Callable, Iterator

import jax

import jaxqn
from bench import peers
from bench.measure import best_of, geometric_mean, share_solved, table, timed
from bench.workloads import BATCHES, Workload

MAXITER = 1_000
MAPS: dict[str, Callable] = {
    "vmap": jax.vmap,
    "lax.map": lambda one: lambda *inputs: jax.lax.map(lambda row: one(*row), inputs),
}


def measure(work: Workload, solve: peers.Solve, over: str) -> tuple[float, float, float]:
    """Seconds, the percentage solved, and evaluations a problem."""
    one = lambda x0, *args: solve(work.fun, x0, args, work.gtol, MAXITER)
    with jax.enable_x64(work.x0.dtype == "float64"):  # some peers mix precisions otherwise
        seconds, (x, nfev) = timed(MAPS[over](one), work.x0, *work.args)
    return seconds, 100 * share_solved(work, x), float(nfev.mean())


def measure_minimize_batch(work: Workload) -> tuple[float, float, float]:
    call = lambda: jaxqn.minimize_batch(
        work.fun, work.x0, work.args, gtol=work.gtol, maxiter=MAXITER
    )
    call()  # compiles
    seconds, result = best_of(call)
    return seconds, 100 * share_solved(work, result.x), float(result.nfev.mean())


def run() -> None:
    times: dict[tuple[str, str, str], float] = {}

    def rows() -> Iterator[tuple]:
        for make in BATCHES:
            work = make()
            entries = [("jaxqn", peers.ours, over) for over in ("minimize_batch", "vmap")]
            entries += [(name, solve, over) for over in MAPS for name, solve in peers.PEERS.items()]
            for name, solve, over in entries:
                seconds, solved, nfev = (
                    measure(work, solve, over) if over in MAPS else measure_minimize_batch(work)
                )
                times[make.__name__, name, over] = seconds
                yield make.__name__, name, over, f"{1e3 * seconds:,.0f}", f"{solved:.2f}", nfev

    table("Batches", ("workload", "solver", "under", "ms", "% solved", "evaluations"), rows())

    def leads(ours: str, theirs: str) -> tuple:
        each = [
            min(times[make.__name__, peer, theirs] for peer in peers.PEERS)
            / times[make.__name__, "jaxqn", ours]
            for make in BATCHES
        ]
        return ours, theirs, *each, geometric_mean(each)

    table(
        "Times faster than the fastest peer",
        ("jaxqn under", "peers under", *(make.__name__ for make in BATCHES), "geometric mean"),
        [leads("vmap", "vmap"), leads("vmap", "lax.map"), leads("minimize_batch", "lax.map")],
    )
