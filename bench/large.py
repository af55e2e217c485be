"""One large problem: L-BFGS on a million variables, and dense BFGS on two thousand."""

import functools
from collections.abc import Iterator

import jaxqn
from bench import peers
from bench.measure import best_of, compiled, gradient_norm, table, working_bytes
from bench.workloads import Workload, chain

HEADER = ("solver", "seconds", "times jaxqn's", "evaluations", "solved", "memory in vectors")


def compare(work: Workload, solvers: dict[str, peers.Solve]) -> Iterator[tuple]:
    """The first solver is the yardstick. All take turns, so that they share the machine's moods."""
    inputs = (work.x0, *work.args)
    programs = {
        name: compiled(
            lambda x, *args, solve=solve: solve(work.fun, x, args, work.gtol, 1000), *inputs
        )
        for name, solve in solvers.items()
    }
    rounds = [
        {
            name: best_of(functools.partial(program, *inputs), 1)
            for name, program in programs.items()
        }
        for _ in range(4)
    ]
    seconds = {name: min(timings[name].seconds for timings in rounds) for name in programs}
    for name, program in programs.items():
        x, nfev = rounds[0][name].output
        solved = bool(gradient_norm(work, x, *work.args) <= work.gtol)
        ratio = seconds[name] / next(iter(seconds.values()))
        yield name, seconds[name], ratio, nfev, solved, working_bytes(program) / work.x0.nbytes


def ours(method: object) -> peers.Solve:
    return functools.partial(peers.ours, method=method)


def run() -> None:
    limited = {
        "jaxqn L-BFGS": ours("lbfgs"),
        "jaxqn, pairs in float64": ours(jaxqn.LBFGS(form="compact")),
        "optax L-BFGS": peers.PEERS["optax L-BFGS"],
    }
    table("`chain`, n = 1,000,000", HEADER, compare(chain(), limited))
    dense = {"jaxqn BFGS": ours("bfgs"), "TFP BFGS": peers.PEERS["TFP BFGS"]}
    table("`chain`, n = 2,000", HEADER, compare(chain(2_000), dense))
