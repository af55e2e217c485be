"""Solve rates and evaluations on CUTEst (through `sif2jax`), at gtol 1e-6 and 5,000 iterations.

Only counts are compared here. So every solver reaches the objective through a host call, which
lets one compiled solver serve all problems of a size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench import peers
from bench.cutest_problems import GTOL, MAXITER, Problem, from_the_start, large, small
from bench.manual import table
from bench.measure import geometric_mean

Solver = Callable[[Problem], tuple]  # gives the point and the count of evaluations
_by_index: list[Problem] = []


class Outcome(NamedTuple):
    solved: bool
    converged: bool  # reached gtol, so that its count can be compared
    nfev: int


def _host(field: str, shapes: Any, x: jax.Array, index: jax.Array) -> Any:
    call = lambda x, index: getattr(_by_index[int(index)], field)(x)
    return jax.pure_callback(call, shapes, x, index)


@jax.custom_jvp
def _value_and_grad(x: jax.Array, index: jax.Array) -> tuple:
    return _host("value_and_grad", (jnp.zeros(()), x), x, index)


@_value_and_grad.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    (x, index), (value, gradient) = primals, _value_and_grad(*primals)
    hessian = _host("hessian", jnp.zeros(x.shape * 2), x, index)
    return (value, gradient), (gradient @ tangents[0], hessian @ tangents[0])


@jax.custom_jvp
def _objective(x: jax.Array, index: jax.Array) -> jax.Array:
    return _value_and_grad(x, index)[0]


@_objective.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    value, gradient = _value_and_grad(*primals)
    return value, gradient @ tangents[0]


def in_jax(solve: Callable, compile_: Callable = jax.jit, **options: Any) -> Solver:
    @compile_
    def compiled(x0: jax.Array, index: jax.Array, bounds: dict) -> tuple:
        return solve(_objective, x0, (index,), GTOL, MAXITER, **options, **bounds)

    def on(problem: Problem) -> tuple:
        _by_index.append(problem)
        bounds = dict(zip(("lower", "upper"), problem.box, strict=True)) if problem.box else {}
        return compiled(problem.x0, np.int32(len(_by_index) - 1), bounds)

    return on


def in_scipy(method: str) -> Solver:
    return lambda problem: ((result := from_the_start(problem, method)).x, result.nfev)


def outcomes(solve: Solver, problems: list[Problem]) -> list[Outcome]:
    def judge(problem: Problem) -> Outcome:
        x, nfev = map(np.asarray, solve(problem))
        converged = problem.is_stationary(x)
        return Outcome(converged or problem.is_lowest(x), converged, int(nfev))

    return list(map(judge, problems))


def against_scipy(found: list[Outcome], problems: list[Problem], method: str) -> float:
    """Evaluations over SciPy's, where both reached gtol."""
    runs = (from_the_start(problem, method) for problem in problems)
    return geometric_mean(
        ours.nfev / theirs.nfev
        for ours, theirs, problem in zip(found, runs, problems, strict=True)
        if ours.converged and problem.is_stationary(theirs.x)
    )


def _compare(title: str, problems: list[Problem], solvers: dict[str, tuple[Solver, str]]) -> None:
    found = {name: outcomes(solve, problems) for name, (solve, _) in solvers.items()}
    cost = np.array([[o.nfev if o.solved else np.inf for o in row] for row in found.values()])
    factors = (1, 1.5, 2, 4, 16)

    def row(name: str, costs: np.ndarray) -> tuple:
        profile = [np.sum(np.isfinite(costs) & (costs <= k * cost.min(0))) for k in factors]
        misses = [p.name for p, o in zip(problems, found[name], strict=True) if not o.solved]
        ratio = against_scipy(found[name], problems, solvers[name][1])
        listed = ", ".join(misses) if name.startswith("jaxqn") else ""
        return name, f"{len(problems) - len(misses)} of {len(problems)}", ratio, *profile, listed

    table(
        f"CUTEst, {title}",
        ("solver", "solved", "evaluations / SciPy's", *(f"{k}x" for k in factors), "misses"),
        map(row, found, cost),
    )


def run() -> None:
    lbfgs, eager = in_jax(peers.ours, method="lbfgs"), in_jax(peers.ours, lambda call: call)
    _compare(
        "unconstrained",
        small(bounded=False),
        {
            "jaxqn default": (in_jax(peers.ours), "BFGS"),
            "jaxqn default, outside `jit`": (eager, "BFGS"),
            "jaxqn L-BFGS": (lbfgs, "L-BFGS-B"),
            "SciPy BFGS": (in_scipy("BFGS"), "BFGS"),
            "SciPy L-BFGS-B": (in_scipy("L-BFGS-B"), "L-BFGS-B"),
            "optax L-BFGS": (in_jax(peers.PEERS["optax L-BFGS"]), "L-BFGS-B"),
            "optimistix BFGS": (in_jax(peers.PEERS["optimistix BFGS"]), "BFGS"),
        },
    )
    _compare(
        "bounded",
        small(bounded=True),
        {
            "jaxqn default": (in_jax(peers.ours), "L-BFGS-B"),
            "jaxqn default, outside `jit`": (eager, "L-BFGS-B"),
            "jaxqn L-BFGS": (lbfgs, "L-BFGS-B"),
            "SciPy L-BFGS-B": (in_scipy("L-BFGS-B"), "L-BFGS-B"),
        },
    )
    cell = lambda found: f"{found.nfev}{'' if found.converged else ' (short of gtol)'}"
    columns = [outcomes(solve, large()) for solve in (lbfgs, in_scipy("L-BFGS-B"))]
    table(
        "CUTEst, large: evaluations",
        ("problem", "n", "jaxqn", "SciPy L-BFGS-B"),
        (
            (problem.name, problem.x0.size, cell(ours), cell(theirs))
            for problem, ours, theirs in zip(large(), *columns, strict=True)
        ),
    )
