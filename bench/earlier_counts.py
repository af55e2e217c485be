"""This checkout beside the commit of `earlier`: the same answers, in as few evaluations?"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import numpy as np

from bench import cutest, cutest_problems, nist
from bench.earlier import COMMIT, solver, versions
from bench.manual import table
from bench.measure import geometric_mean
from bench.workloads import BATCHES, Workload, chain, laplacian, raw_columns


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
    solvers = [cutest.in_jax(solver(v), method="lbfgs") for v in versions().values()]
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
        solvers = [cutest.in_jax(solver(v), method=method) for v in versions().values()]
        found = [cutest.outcomes(solve, cutest_problems.small(bounded)) for solve in solvers]
        before, after = ([outcome.solved for outcome in outcomes] for outcomes in found)
        ratio = geometric_mean(b.nfev / a.nfev for a, b in zip(*found, strict=True))
        yield name, sum(before), sum(after), before == after, f"{ratio:.4f}"


def run() -> None:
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
