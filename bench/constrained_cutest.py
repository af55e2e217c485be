"""Solve rates and evaluations on the small CUTEst problems that have general constraints.

The problems, the test of an answer and the peers' counts are those of the reference files.
"""

import csv
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxqn
from bench import reference
from bench.manual import table
from bench.measure import geometric_mean

VARIANTS = "the defaults", "random units"


class Outcome(NamedTuple):
    name: str
    success: bool
    solved: bool
    beside_slsqp: float | None  # the ratio of evaluations, if both have solved it


def _solve(problem: Any, row: dict[str, str], units: np.ndarray) -> jaxqn.Result:
    upper = np.repeat([0, np.inf], [int(row["equalities"]), int(row["inequalities"])])
    rows = lambda x, units: units[1:] * jnp.concatenate([problem.eq(x), problem.ineq(x)])
    fun = lambda x, units: units[0] * problem.objective(x)
    given = {"lower": problem.lower, "upper": problem.upper}
    return jaxqn.minimize(
        fun, problem.x0, (units,), constraints=jaxqn.Constraint(rows, 0, upper), **given
    )


def _outcomes() -> Iterator[list[Outcome]]:
    """For each problem, in the order of their sizes, so that each solver is compiled once."""
    problems, rng = reference.load("constrained"), np.random.default_rng(0)
    with (reference.FOLDER / "constrained.csv").open() as file:
        rows = list(csv.DictReader(file))
    count = lambda row: int(row["equalities"]) + int(row["inequalities"])
    for row in sorted(rows, key=lambda row: (int(row["n"]), count(row))):
        problem, each = problems.load(row["name"]), []
        for units in (np.ones(count(row) + 1), 10 ** rng.uniform(-3, 3, count(row) + 1)):
            result = _solve(problem, row, units)
            solved = problems.solved(problem, result.x, float(row["best_known"]))
            both = solved and row["slsqp_solved"] == "1"
            ratio = int(result.nfev) / int(row["slsqp_nfev"]) if both else None
            each.append(Outcome(row["name"], bool(result.success), solved, ratio))
        yield each


def _row(variant: str, outcomes: tuple[Outcome, ...]) -> tuple:
    misses = sorted(each.name for each in outcomes if not (each.success and each.solved))
    false = sum(each.success and not each.solved for each in outcomes)
    ratio = geometric_mean(each.beside_slsqp for each in outcomes if each.beside_slsqp)
    solved = f"{len(outcomes) - len(misses)} of {len(outcomes)}"
    return variant, solved, false, ratio, ", ".join(misses)


def run() -> None:
    header = "call", "solved with success", "false successes", "evaluations / SLSQP's", "misses"
    table("CUTEst, constrained", header, map(_row, VARIANTS, zip(*_outcomes(), strict=True)))
