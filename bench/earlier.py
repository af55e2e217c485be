"""This checkout beside an earlier commit, in one process: is it as fast?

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
from bench import reference
from bench.manual import table
from bench.measure import compiled, in_turns, share_solved
from bench.workloads import BATCHES, Workload, chain, rosenbrock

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


def solver(version: ModuleType) -> Callable:
    def solve(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int, **more: Any) -> tuple:
        result = version.minimize(fun, x0, args, gtol=gtol, maxiter=maxiter, **more)
        return result.x, result.nfev

    return solve


def _one(version: ModuleType, work: Workload) -> Callable:
    return lambda x0, *args: solver(version)(work.fun, x0, args, work.gtol, 1000)[0]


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


def run() -> None:
    table(f"Beside {COMMIT}: ms", ("measure", "earlier", "now", "ratio", "% solved"), _times())
