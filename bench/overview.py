"""One measure of each kind, for a version of JAX that the other tables are not from."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxqn
from bench import batches, compiling, fits, large, peers, workloads
from bench.manual import table
from bench.measure import in_turns, ready, share_solved


def _race(name: str, ours: Callable, theirs: Callable, is_right: Callable, rounds: int) -> tuple:
    calls = {"ours": ours, "theirs": theirs}
    in_turns(calls, 1, 1)  # compiles
    own, other = in_turns(calls, rounds, budget=12).values()
    assert is_right(own.output) and is_right(other.output), name
    return name, own.ms, other.ms, other.seconds / own.seconds


def _rows() -> Iterator[tuple]:
    solvers = (compiling.SOLVERS[f"{name}, plain call"] for name in ("jaxqn", "optimistix BFGS"))
    waits = (functools.partial(compiling.first_answer, solve, False) for solve in solvers)
    own, other = in_turns(dict(enumerate(waits)), rounds=5, budget=12).values()
    yield "the first answer; optimistix BFGS", own.ms, other.ms, other.seconds / own.seconds

    work = workloads.peaks()
    ours = batches.on_all_cores(work, gtol=work.gtol)
    theirs = batches.mapped(work, peers.PEERS["optimistix BFGS"], "lax.map")
    is_solved = lambda output: share_solved(work, output[0]) > 0.99
    yield _race("`peaks` by `minimize_batch`, to `gtol`; the same", ours, theirs, is_solved, 15)

    with jax.enable_x64(False):
        starts, pixels, counts = workloads.spots()
        fit = lambda: jaxqn.curve_fit_batch(workloads.spot, starts, pixels, counts, mapped="p0")
        theirs = ready(batches.MAPS["lax.map"](fits.by_optimistix(pixels)), starts, counts)
        name = "`spots` by `curve_fit_batch`; optimistix Levenberg-Marquardt"
        ours = lambda: ((found := fit()).x, found.success)
        yield _race(name, ours, theirs, lambda output: np.all(output[1]), 9)

    solvers = {"jaxqn": large.ours("lbfgs"), "optax": peers.PEERS["optax L-BFGS"]}
    rows = large.compare(workloads.chain(), solvers)
    own, other = (dict(zip(large.HEADER, row, strict=True)) for row in rows)
    assert own["solved"] and other["solved"]
    yield "`chain` by L-BFGS; optax", own["ms"], other["ms"], other["times jaxqn's"]


def run() -> None:
    table("In brief", ("measure; peer", "jaxqn, ms", "peer, ms", "times faster"), _rows())
