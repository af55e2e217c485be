"""This checkout beside an earlier commit, in one process: the same answers, and the same speed?

The commit is JAXQN_EARLIER, or else the last release. It is taken from git.
"""

import functools
import importlib
import io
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
from bench import cutest, cutest_problems, nist, reference
from bench.manual import table
from bench.measure import compiled, geometric_mean, in_turns, share_solved
from bench.workloads import BATCHES, Workload, chain, laplacian, raw_columns, rosenbrock

COMMIT = os.environ.get("JAXQN_EARLIER", "8a4cbe2")


@functools.cache
def versions() -> dict[str, ModuleType]:
    """The earlier package is imported under another name."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT, "jaxqn"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise reference.Missing(f"git does not have the commit {COMMIT}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        package = Path(folder, "jaxqn").rename(Path(folder, "jaxqn_earlier"))
        for file in package.rglob("*.py"):
            file.write_text(re.sub(r"\bjaxqn\b", package.name, file.read_text()))
        sys.path.append(folder)
        return {"earlier": importlib.import_module(package.name), "now": jaxqn}


def _solver(version: ModuleType) -> Callable:
    def solve(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int, **more: Any) -> tuple:
        result = version.minimize(fun, x0, args, gtol=gtol, maxiter=maxiter, **more)
        return result.x, result.nfev

    return solve


def _one(version: ModuleType, work: Workload) -> Callable:
    return lambda x0, *args: _solver(version)(work.fun, x0, args, work.gtol, 1000)[0]


def _precompiled(function: Callable, work: Workload) -> Callable[[], Any]:
    return functools.partial(compiled(function, work.x0, *work.args), work.x0, *work.args)


def _on_all_cores(version: ModuleType, work: Workload) -> Callable[[], Any]:
    call = lambda: (
        version.minimize_batch(work.fun, work.x0, work.args, gtol=work.gtol, maxiter=1000).x
    )
    call()
    return call


def _compiling(version: ModuleType, **options: Any) -> Callable[[], Any]:
    def call() -> None:
        jax.clear_caches()
        solve = lambda x: version.minimize(lambda x: rosenbrock(x), x, **options).x
        compiled(solve, np.zeros(10))

    return call


def _times() -> Iterator[tuple]:
    def row(name: str, make: Callable, rounds: int, batch: Workload | None = None) -> tuple:
        calls = {label: make(version) for label, version in versions().items()}
        earlier, now = in_turns(calls, rounds, budget=8).values()
        solved = [f"{100 * share_solved(batch, t.output):.2f}" for t in (earlier, now) if batch]
        times = earlier.ms, now.ms, now.seconds / earlier.seconds
        return name, *times, ", ".join(solved)

    for make in BATCHES:
        work, name = make(), make.__name__
        mapped = lambda version, work=work: _precompiled(jax.vmap(_one(version, work)), work)
        yield row(f"{name}, jit(vmap)", mapped, 20, work)
        yield row(f"{name}, minimize_batch", functools.partial(_on_all_cores, work=work), 20, work)
    work = chain()
    yield row("chain", lambda version: _precompiled(_one(version, work), work), 6)
    for method in ("bfgs", "lbfgs"):
        yield row(f"compiling {method}", functools.partial(_compiling, method=method, gtol=1e-6), 7)
    yield row("compiling without gtol", _compiling, 7)


def _plain_calls() -> Iterator[tuple]:
    def solve(version: ModuleType, work: Workload, gtol: float | None) -> Any:
        one = lambda x0, *args: version.minimize(work.fun, x0, args, gtol=gtol)
        return jax.jit(jax.vmap(one))(work.x0, *work.args)

    (earlier, now), ratios = versions().values(), []
    for make in BATCHES:
        work = make()
        runs = solve(earlier, work, work.gtol), solve(earlier, work, None), solve(now, work, None)
        counts = [float(run.nfev.mean()) for run in runs]
        ratios.append(counts[2] / counts[0])
        yield make.__name__, *counts, ratios[-1], f"{100 * runs[2].success.mean():.2f}"
    yield "geometric mean", "", "", "", geometric_mean(ratios), ""


def _limited_memory() -> Iterator[tuple]:
    grid = np.linspace(0, 1, 150)
    works = {
        "chain": chain(100_000),
        "Laplacian, even load": laplacian(np.ones((150, 150))),
        "Laplacian, random load": laplacian(np.random.default_rng(0).normal(size=(150, 150))),
        "Laplacian, one bump": laplacian(np.exp(-30 * ((grid - 0.4) ** 2 + grid[:, None] ** 2))),
        "raw_columns": raw_columns(),
    }
    for name, work in works.items():
        runs = [
            v.minimize(work.fun, work.x0, work.args, gtol=work.gtol) for v in versions().values()
        ]
        cells = (f"{run.nfev}{'' if run.success else ' (failed)'}" for run in runs)
        yield name, *cells, float(runs[1].nfev / runs[0].nfev)
    solvers = [cutest.in_jax(_solver(v), method="lbfgs") for v in versions().values()]
    found = [cutest.outcomes(solve, cutest_problems.large()) for solve in solvers]
    means = [geometric_mean(outcome.nfev for outcome in outcomes) for outcomes in found]
    yield "large CUTEst, geometric mean", *means, means[1] / means[0]


def _answers() -> Iterator[tuple]:
    earlier, now = (nist.scores(minimize=version.minimize)[0] for version in versions().values())
    same = earlier.misses == now.misses
    yield "NIST", earlier.right, now.right, same, f"{now.evaluations / earlier.evaluations:.4f}"
    for name, bounded, method in [
        ("CUTEst", False, None),
        ("CUTEst, L-BFGS", False, "lbfgs"),
        ("CUTEst, bounded", True, None),
    ]:
        solvers = [cutest.in_jax(_solver(v), method=method) for v in versions().values()]
        found = [cutest.outcomes(solve, cutest_problems.small(bounded)) for solve in solvers]
        before, after = ([outcome.solved for outcome in outcomes] for outcomes in found)
        ratio = geometric_mean(b.nfev / a.nfev for a, b in zip(*found, strict=True))
        yield name, sum(before), sum(after), before == after, f"{ratio:.4f}"


def run() -> None:
    table(f"Beside {COMMIT}: ms", ("measure", "earlier", "now", "ratio", "% solved"), _times())
    header = (
        "workload",
        "earlier with gtol",
        "earlier without",
        "now without",
        "ratio",
        "% successes",
    )
    table(f"Beside {COMMIT}: mean evaluations", header, _plain_calls())
    header = "problem", "earlier", "now", "ratio"
    table(f"Beside {COMMIT}: evaluations of L-BFGS", header, _limited_memory())
    header = "set", "solved earlier", "solved now", "the same ones", "ratio of evaluations"
    table(f"Beside {COMMIT}: answers", header, _answers())
