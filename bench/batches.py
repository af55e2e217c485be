"""Many small problems, beside the peers under both `vmap` and `lax.map`."""

from collections.abc import Callable, Iterator

import jax

import jaxqn
from bench import peers
from bench.measure import best_of, compiled, geometric_mean, in_turns, share_solved, table
from bench.workloads import BATCHES, Workload

MAXITER = 1_000
MAPS: dict[str, Callable] = {
    "vmap": jax.vmap,
    "lax.map": lambda one: lambda *inputs: jax.lax.map(lambda row: one(*row), inputs),
}
# Under `vmap`, one problem that a peer cannot finish holds up the whole batch for tens of seconds
# or for minutes. These are left out, with optimistix's L-BFGS, which trails its BFGS.
TOO_SLOW_UNDER_VMAP = {
    "peaks": ("optimistix BFGS", "optimistix L-BFGS"),
    "decays": ("optax L-BFGS", "optimistix L-BFGS", "TFP BFGS", "TFP L-BFGS"),
    "multistart": ("optimistix L-BFGS",),
    "logits": ("optimistix L-BFGS",),
}


def _mapped(work: Workload, solve: peers.Solve, over: str) -> Callable[[], tuple]:
    one = lambda x0, *args: solve(work.fun, x0, args, work.gtol, MAXITER)
    inputs = work.x0, *work.args
    with jax.enable_x64(work.x0.dtype == "float64"):  # some peers mix precisions otherwise
        program = compiled(MAPS[over](one), *inputs)
    return lambda: program(*inputs)


def _on_all_cores(work: Workload) -> Callable[[], tuple]:
    def call() -> tuple:
        result = jaxqn.minimize_batch(work.fun, work.x0, work.args, gtol=work.gtol, maxiter=MAXITER)
        return result.x, result.nfev

    call()  # compiles
    return call


def measure(work: Workload, solve: peers.Solve, over: str) -> tuple[float, float, float]:
    """Seconds, the percentage solved, and evaluations a problem."""
    seconds, (x, nfev) = best_of(_mapped(work, solve, over))
    return seconds, 100 * share_solved(work, x), float(nfev.mean())


def run() -> None:
    times: dict[tuple[str, str, bool], float] = {}

    def rows() -> Iterator[tuple]:
        for make in BATCHES:
            work = make()
            entries = [("jaxqn", "vmap"), *((name, over) for over in MAPS for name in peers.PEERS)]
            calls = {
                (name, over): _mapped(work, peers.PEERS.get(name, peers.ours), over)
                for name, over in entries
                if not (over == "vmap" and name in TOO_SLOW_UNDER_VMAP[make.__name__])
            }
            # Last, because importing the peers makes JAX compile it again.
            calls["jaxqn", "minimize_batch"] = _on_all_cores(work)
            for (name, over), (seconds, (x, nfev)) in in_turns(calls, 15, 1.5).items():
                key = make.__name__, over, name == "jaxqn"
                times[key] = min(seconds, times.get(key, seconds))
                solved = f"{100 * share_solved(work, x):.2f}"
                yield make.__name__, name, over, f"{1e3 * seconds:,.0f}", solved, float(nfev.mean())

    table("Batches", ("workload", "solver", "under", "ms", "% solved", "evaluations"), rows())
    names = [make.__name__ for make in BATCHES]

    def leads(ours: str, theirs: str) -> tuple:
        each = [times[name, theirs, False] / times[name, ours, True] for name in names]
        return ours, theirs, *each, geometric_mean(each)

    table(
        "Times faster than the fastest peer",
        ("jaxqn under", "peers under", *names, "geometric mean"),
        [leads("vmap", "vmap"), leads("vmap", "lax.map"), leads("minimize_batch", "lax.map")],
    )
