"""Solve rates and evaluations on the small CUTEst problems that have general constraints.

The problems and the test of an answer are those of the reference files.
"""

import csv
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import ipopt, reference
from bench.manual import table
from bench.measure import geometric_mean

_LOOSER = 1000  # the factor on each tolerance in float32
Answer = tuple[Any, Any, Any]  # x, success and the evaluations


class Case(NamedTuple):
    problem: Any
    in_float32: Any
    upper: np.ndarray  # of the constraints, whose lower limits are zero
    units: np.ndarray  # random ones, for the objective and each constraint


class Outcome(NamedTuple):
    name: str
    success: bool
    solved: bool
    evaluations: int

    @property
    def is_right(self) -> bool:
        return self.success and self.solved


def _constraints(problem: Any, x: Any) -> Any:
    return jnp.concatenate([problem.eq(x), problem.ineq(x)])


def _by_jaxqn(case: Case, units: Any = 1.0, **options: Any) -> Answer:
    problem, units = case.problem, np.broadcast_to(units, case.units.shape)
    rows = jaxqn.Constraint(lambda x, units: units[1:] * _constraints(problem, x), 0, case.upper)
    fun = lambda x, units: units[0] * problem.objective(x)
    options |= {"lower": problem.lower, "upper": problem.upper, "constraints": rows}
    result = jaxqn.minimize(fun, problem.x0, (units,), **options)
    return result.x, result.success, result.nfev


def _in_float32(case: Case) -> Answer:
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        return _by_jaxqn(case._replace(problem=case.in_float32))


def _compiled(problem: Any) -> tuple[Callable, Callable]:
    """The objective and the constraints as one vector, and its Jacobian."""
    values = lambda x: jnp.append(problem.objective(x), _constraints(problem, x))
    on_host = lambda function: lambda x: np.array(function(x))
    return on_host(jax.jit(values)), on_host(jax.jit(jax.jacfwd(values)))


def _by_peers(case: Case) -> tuple[Answer, Answer]:
    problem, (values, jacobian) = case.problem, _compiled(case.problem)
    bounds = problem.lower, problem.upper
    rows = lambda x: values(x)[1:], 0, case.upper, lambda x: jacobian(x)[1:]
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            lambda x: values(x)[0],
            problem.x0,
            method="SLSQP",
            jac=lambda x: jacobian(x)[0],
            bounds=scipy.optimize.Bounds(*bounds),
            constraints=scipy.optimize.NonlinearConstraint(*rows),
            options={"ftol": 1e-10, "maxiter": 3000},
        )
    by_ipopt = ipopt.minimize(values, jacobian, problem.x0, bounds, (0, case.upper))
    return (found.x, found.success, found.nfev), by_ipopt


def _answers(case: Case) -> dict[str, Answer]:
    ours = {
        "the defaults": _by_jaxqn(case),
        "random units": _by_jaxqn(case, case.units),
        "`gtol=1e-6`": _by_jaxqn(case, gtol=1e-6),
        "float32": _in_float32(case),
    }
    return ours | dict(zip(("SLSQP", "IPOPT"), _by_peers(case), strict=True))


def _is_solved(problems: Any, problem: Any, x: Any, best: float, looser: float) -> bool:
    value, violation, residual = problems.measure(problem, x)
    is_low = value <= best + looser * problems.NEAR_BEST * max(1, abs(best))
    is_optimal = is_low or residual <= looser * problems.STATIONARY
    return is_optimal and violation <= looser * problems.FEASIBLE


def _outcome(problems: Any, row: dict, upper: np.ndarray, units: np.ndarray) -> dict[str, Outcome]:
    problem, each = problems.load(name := row["name"]), {}
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        case = Case(problem, problems.load(name), upper, units)
    for call, (x, success, evaluations) in _answers(case).items():
        looser = _LOOSER if call == "float32" else 1
        solved = _is_solved(problems, problem, x, float(row["best_known"]), looser)
        each[call] = Outcome(name, bool(success), solved, int(evaluations))
    return each


def _outcomes() -> Iterator[dict[str, Outcome]]:
    """For each problem, in the order of their sizes, so that each solver is compiled once."""
    problems, rng = reference.load("constrained"), np.random.default_rng(0)
    with (reference.FOLDER / "constrained.csv").open() as file:
        rows = list(csv.DictReader(file))
    counts = lambda row: (int(row["equalities"]), int(row["inequalities"]))
    sizes = lambda row: (int(row["n"]), sum(counts(row)))
    for _, alike in itertools.groupby(sorted(rows, key=sizes), sizes):
        jax.clear_caches()  # or the programs exhaust the memory mappings that a process may have
        for row in alike:
            upper = np.repeat([0, np.inf], counts(row))
            yield _outcome(problems, row, upper, 10 ** rng.uniform(-3, 3, upper.size + 1))


def _row(call: str, outcomes: list[dict[str, Outcome]]) -> tuple:
    own, peer = ([each[name] for each in outcomes] for name in (call, "SLSQP"))
    names = lambda chosen: ", ".join(sorted(each.name for each in own if chosen(each)))
    both = [(a, b) for a, b in zip(own, peer, strict=True) if a.is_right and b.is_right]
    return (
        call,
        sum(each.is_right for each in own),
        geometric_mean(a.evaluations / b.evaluations for a, b in both),
        names(lambda each: each.success and not each.solved),
        names(lambda each: not each.success),
    )


def run() -> None:
    outcomes = list(_outcomes())
    header = "call", f"solved, of {len(outcomes)}", "evaluations / SLSQP's", "false successes"
    table("CUTEst, constrained", (*header, "failures"), (_row(c, outcomes) for c in outcomes[0]))
