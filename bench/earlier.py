"""This checkout beside an earlier commit, in one process: is it as fast?

The commit is JAXQN_EARLIER, or else the last release. It is taken from git.
"""

import functools
import importlib
import io
import itertools
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

import jaxqn
from bench import reference
from bench.manual import table
from bench.measure import in_turns, ready, share_solved
from bench.workloads import BATCHES, Workload, boxed_chain, chain, edited, rosenbrock, spot, spots

COMMIT = os.environ.get("JAXQN_EARLIER", "dcfbb2b")


BUDGET = 25  # seconds, for each version in each row


@functools.cache
def versions(commit: str = COMMIT) -> dict[str, ModuleType]:
    """The earlier package is imported under another name."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", commit, "jaxqn"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise reference.Missing(f"git does not have the commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        package = Path(folder, "jaxqn").rename(Path(folder, f"jaxqn_{commit}"))
        for file in package.rglob("*.py"):
            file.write_text(re.sub(r"\bjaxqn\b", package.name, file.read_text()))
        sys.path.append(folder)
        return {"earlier": importlib.import_module(package.name), "now": jaxqn}


def solver(version: ModuleType) -> Callable:
    def solve(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int, **more: Any) -> tuple:
        result = version.minimize(fun, x0, args, gtol=gtol, maxiter=maxiter, **more)
        return result.x, result.nfev

    return solve


def _one(version: ModuleType, work: Workload, **options: Any) -> Callable:
    if work.box is not None:
        options["lower"], options["upper"] = work.box
    return lambda x0, *args: solver(version)(work.fun, x0, args, work.gtol, 1000, **options)[0]


def _alone(version: ModuleType, work: Workload, method: str) -> Callable[[], Any]:
    return ready(_one(version, work, method=method), work.x0, *work.args)


def _under_vmap(version: ModuleType, work: Workload) -> Callable[[], Any]:
    return ready(jax.vmap(_one(version, work)), work.x0, *work.args)


def _on_all_cores(version: ModuleType, work: Workload, examined: bool = False) -> Callable[[], Any]:
    options = {"gtol": None if examined else work.gtol, "maxiter": 1000}
    call = lambda: version.minimize_batch(work.fun, work.x0, work.args, **options).x
    call()
    return call


def _fits(version: ModuleType, side: int, **options: Any) -> Callable[[], Any]:
    starts, pixels, counts = spots(side)

    def call() -> Any:
        with jax.enable_x64(False):
            fits = version.curve_fit_batch(spot, starts, pixels, counts, mapped="p0", **options)
        assert fits.success.all()
        return fits.x

    call()
    return call


def _first_answer(version: ModuleType, **options: Any) -> Callable[[], Any]:
    def call() -> None:
        jax.clear_caches()
        x = version.minimize(lambda x: rosenbrock(x), np.zeros(10), **options).x
        assert np.allclose(x, 1, atol=1e-3)

    return call


def _hard_spots(version: ModuleType, model: Callable) -> None:
    """With bounds. One in a hundred is only background."""
    starts, pixels, counts = spots(9, 10_000)
    counts[::100] = np.random.default_rng(0).poisson(10, counts[::100].shape)
    box = {"lower": [0, 0, 0, 0.3, 0], "upper": [1e4, 8, 8, 10, 100]}
    fits = version.curve_fit_batch(model, starts, pixels, counts, mapped="p0", **box)
    assert np.mean(fits.success) >= 0.99


def _profiles(version: ModuleType, model: Callable) -> None:
    (start,), pixels, (counts,) = spots(9, 1)
    fit = version.curve_fit(model, start, pixels, counts)
    low, high = fit.profile_intervals(model, pixels, counts)
    assert np.allclose(high - low, 4 * fit.standard_errors, rtol=0.1)


def _waiting(version: ModuleType, use: Callable, model: str) -> Callable[[], None]:
    """For the "first" model, a "later" one, or the "same" again."""
    index = itertools.count().__next__

    def call() -> None:
        if model == "first":
            jax.clear_caches()
        with jax.enable_x64(False):
            use(version, edited(spot, index) if model == "later" else spot)

    if model != "first":
        call()
    return call


def _times() -> Iterator[tuple]:
    def row(name: str, make: Callable, rounds: int, work: Workload | None = None) -> tuple:
        calls = {label: make(version) for label, version in versions().items()}
        earlier, now = timings = in_turns(calls, rounds, budget=BUDGET).values()
        solved = [f"{100 * share_solved(work, t.output):.2f}" for t in timings if work]
        return name, earlier.ms, now.ms, now.seconds / earlier.seconds, ", ".join(solved)

    for make in BATCHES:
        work = make()
        examined = functools.partial(_on_all_cores, examined=True)
        ways = {"jit(vmap)": _under_vmap, "minimize_batch": _on_all_cores, "without gtol": examined}
        for way, call in ways.items():
            yield row(f"{make.__name__}, {way}", functools.partial(call, work=work), 20, work)
    for side in (5, 9, 15):
        yield row(f"spots, side {side}", functools.partial(_fits, side=side), 25)
    yield row("spots, Poisson", functools.partial(_fits, side=9, loss="poisson"), 25)
    for name, work, method in (
        ("chain, L-BFGS", chain(), "lbfgs"),
        ("chain, BFGS", chain(2_000), "bfgs"),
        ("boxed_chain", boxed_chain(), "lbfgs"),
    ):
        yield row(name, functools.partial(_alone, work=work, method=method), 30, work)
    yield row("first answer", _first_answer, 5)
    yield row("first answer, to gtol", functools.partial(_first_answer, gtol=1e-6), 5)
    for name, use in (("bounded spots, 1% hard", _hard_spots), ("a fit and profiles", _profiles)):
        for model in ("first", "later", "same"):
            make = functools.partial(_waiting, use=use, model=model)
            yield row(f"{name}, {model} model", make, 10 if model == "same" else 2)


def run() -> None:
    header = "measure", "earlier", "now", "ratio", "% solved"
    table(f"Beside {COMMIT}: ms", header, _times())
