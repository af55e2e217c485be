"""One large problem: L-BFGS on a million variables, and dense BFGS on two thousand."""

import functools
from collections.abc import Iterator

import jaxqn
from bench import peers
from bench.manual import table
from bench.measure import compiled, gradient_norm, in_turns, working_bytes
from bench.workloads import Workload, chain

HEADER = ("solver", "ms", "times jaxqn's", "evaluations", "solved", "memory in vectors")


def compare(work: Workload, solvers: dict[str, peers.Solve]) -> Iterator[tuple]:
    """The first solver is the yardstick."""
    inputs = (work.x0, *work.args)
    programs = {
        name: compiled(
            lambda x, *args, solve=solve: solve(work.fun, x, args, work.gtol, 1000), *inputs
        )
        for name, solve in solvers.items()
    }
    calls = {name: functools.partial(program, *inputs) for name, program in programs.items()}
    timings = in_turns(calls, rounds=8, budget=20)
    for name, timing in timings.items():
        x, nfev = timing.output
        solved = bool(gradient_norm(work, x, *work.args) <= work.gtol)
        ratio = timing.seconds / next(iter(timings.values())).seconds
        yield name, timing.ms, ratio, nfev, solved, working_bytes(programs[name]) / work.x0.nbytes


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
