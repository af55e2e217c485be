"""Many small problems, beside the peers under both `vmap` and `lax.map`."""

from collections.abc import Callable

import jax

import jaxqn
from bench import peers
from bench.manual import table
from bench.measure import Timing, geometric_mean, in_turns, median_of, ready, share_solved
from bench.workloads import BATCHES, Workload

MAXITER = 1_000
TITLE = "Batches: ms, and the share that met `gtol`"
COLUMNS = ALL_CORES, EXAMINED, MAPPED, IN_TURN, IN_STEP = (
    "`minimize_batch`",
    "`minimize_batch` without `gtol`",
    "`jit(vmap(minimize))`",
    "best peer under `lax.map`",
    "best peer under `vmap`",
)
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


def mapped(work: Workload, solve: peers.Solve, over: str) -> Callable[[], tuple]:
    one = lambda x0, *args: solve(work.fun, x0, args, work.gtol, MAXITER)
    with jax.enable_x64(work.x0.dtype == "float64"):  # some peers mix precisions otherwise
        return ready(MAPS[over](one), work.x0, *work.args)


def on_all_cores(work: Workload, **rule: float) -> Callable[[], tuple]:
    def call() -> tuple:
        result = jaxqn.minimize_batch(work.fun, work.x0, work.args, maxiter=MAXITER, **rule)
        return result.x, result.nfev

    call()  # compiles
    return call


def measure(work: Workload, solve: peers.Solve, over: str) -> tuple[Timing, float, float]:
    """The time, the percentage solved, and evaluations a problem."""
    timing = median_of(mapped(work, solve, over))
    x, nfev = timing.output
    return timing, 100 * share_solved(work, x), float(nfev.mean())


def _race(name: str, work: Workload) -> dict[str, tuple[Timing, str]]:
    """For each of the `COLUMNS`, the fastest entry, with its name and the share it solved."""
    calls = {
        (f"best peer under `{over}`", peer): mapped(work, solve, over)
        for over in MAPS
        for peer, solve in peers.PEERS.items()
        if not (over == "vmap" and peer in TOO_SLOW_UNDER_VMAP[name])
    }
    # Last, because importing the peers makes JAX compile them again.
    calls[ALL_CORES, ""] = on_all_cores(work, gtol=work.gtol)
    calls[EXAMINED, ""] = on_all_cores(work)
    calls[MAPPED, ""] = mapped(work, peers.ours, "vmap")
    timings = in_turns(calls, 15, 1.5)
    solved = {key: f"{share_solved(work, t.output[0]):.2%}" for key, t in timings.items()}
    rows = ((*key, t.ms, solved[key], float(t.output[1].mean())) for key, t in timings.items())
    table(f"Every solver on `{name}`", ("entry", "peer", "ms", "solved", "evaluations"), rows)
    slowest_first = sorted(timings, key=lambda key: -timings[key].seconds)
    return {key[0]: (timings[key], f"{key[1]} {solved[key]}".strip()) for key in slowest_first}


def run() -> None:
    races = {f"`{make.__name__}`": _race(make.__name__, make()) for make in BATCHES}
    cell = lambda timing, note: f"{timing.ms} ({note})"
    rows = ((name, *(cell(*race[column]) for column in COLUMNS)) for name, race in races.items())
    table(TITLE, ("workload", *COLUMNS), rows)

    def leads(ours: str, theirs: str) -> tuple:
        each = [race[theirs][0].seconds / race[ours][0].seconds for race in races.values()]
        return ours, theirs, *each, geometric_mean(each)

    pairs = [(ours, IN_TURN) for ours in (ALL_CORES, EXAMINED, MAPPED)] + [(MAPPED, IN_STEP)]
    header = "jaxqn", "against the", *races, "geometric mean"
    table("Batches: times faster", header, (leads(*pair) for pair in pairs))
