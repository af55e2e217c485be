"""Solve rates and evaluations on CUTEst (through `sif2jax`), at gtol 1e-6 and 5,000 iterations.

Only counts are compared here. So every solver reaches the objective through a host call, which
lets one compiled solver serve all problems of a size.
"""

import csv
import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench import peers, reference
from bench.measure import geometric_mean, table

GTOL, MAXITER = 1e-6, 5_000
LARGE = (
    "ARWHEAD",
    "BDQRTIC",
    "COSINE",
    "CRAGGLVY",
    "DIXMAANB",
    "DIXMAANE1",
    "DQDRTIC",
    "EDENSCH",
    "ENGVAL1",
    "FREUROTH",
    "LIARWHD",
    "NONDQUAR",
    "SROSENBR",
    "WOODS",
)


class Problem(NamedTuple):
    name: str
    x0: np.ndarray
    box: tuple | None
    best: float
    scipy_nfev: dict[str, int]
    value_and_grad: Callable
    hessian: Callable


class Outcome(NamedTuple):
    solved: bool
    converged: bool  # reached gtol, so that its count can be compared
    nfev: int


_loaded: list[Problem] = []


@functools.cache
def _cutest() -> Any:
    if importlib.util.find_spec("sif2jax") is None:
        raise reference.Missing("sif2jax is not installed")
    return reference.load("cutest")


def _load(name: str, bounded: bool = False, best: float = -np.inf, **scipy_nfev: int) -> int:
    source = _cutest().load(name)
    fun = lambda x: source.objective(x, source.args)
    box = tuple(np.asarray(side, float) for side in source.bounds) if bounded else None
    x0 = np.clip(np.asarray(source.y0, float), *(box or (-np.inf, np.inf)))
    derivatives = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))
    _loaded.append(Problem(name, x0, box, best, scipy_nfev, *derivatives))
    return len(_loaded) - 1


@functools.cache
def problems(bounded: bool) -> list[int]:
    _cutest()
    with (reference.FOLDER / "cutest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if bool(int(row["bounded"])) == bounded]
    counts = lambda row: {k: int(n) for k in ("bfgs", "lbfgsb") if (n := row[f"scipy_{k}_nfev"])}
    return [_load(row["name"], bounded, float(row["best_known"]), **counts(row)) for row in rows]


@functools.cache
def large_problems() -> list[int]:
    return [_load(name) for name in LARGE]


def _host(field: str, shapes: Any, x: jax.Array, index: jax.Array) -> Any:
    call = lambda x, index: jax.tree.map(np.asarray, getattr(_loaded[int(index)], field)(x))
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


def in_jax(solve: Callable, **options: Any) -> Callable[[int], tuple]:
    @jax.jit
    def compiled(x0: jax.Array, index: jax.Array, bounds: dict) -> tuple:
        return solve(_objective, x0, (index,), GTOL, MAXITER, **options, **bounds)

    def on(index: int) -> tuple:
        _, x0, box, *_ = _loaded[index]
        return compiled(x0, np.int32(index), {"lower": box[0], "upper": box[1]} if box else {})

    return on


def in_scipy(method: str) -> Callable[[int], tuple]:
    def on(index: int) -> tuple:
        problem = _loaded[index]
        options = {"gtol": GTOL, "maxiter": MAXITER}
        options |= {"ftol": 0, "maxfun": 10**6} if method == "L-BFGS-B" else {}
        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                lambda x: jax.tree.map(np.asarray, problem.value_and_grad(x)),
                problem.x0,
                jac=True,
                method=method,
                bounds=problem.box and scipy.optimize.Bounds(*problem.box),
                options=options,
            )
        return result.x, result.nfev

    return on


def outcomes(solve: Callable[[int], tuple], indices: list[int]) -> list[Outcome]:
    def judge(index: int) -> Outcome:
        (x, nfev), problem = solve(index), _loaded[index]
        value, gradient = map(np.asarray, problem.value_and_grad(x))
        if problem.box:
            gradient = np.clip(gradient, x - problem.box[1], x - problem.box[0])
        norm = float(np.abs(gradient).max())
        return Outcome(_cutest().solved(float(value), norm, problem.best), norm <= GTOL, int(nfev))

    return [judge(index) for index in indices]


def against_scipy(found: list[Outcome], indices: list[int], column: str) -> float:
    """Evaluations over SciPy's recorded ones, where both reached gtol."""
    recorded = (_loaded[index].scipy_nfev.get(column) for index in indices)
    pairs = zip(found, recorded, strict=True)
    return geometric_mean(ours.nfev / theirs for ours, theirs in pairs if theirs and ours.converged)


def _compare(title: str, indices: list[int], solvers: dict[str, tuple[Callable, str]]) -> None:
    found = {name: outcomes(solve, indices) for name, (solve, _) in solvers.items()}
    cost = np.array([[o.nfev if o.solved else np.inf for o in row] for row in found.values()])
    factors = (1, 1.5, 2, 4, 16)

    def row(name: str, costs: np.ndarray) -> tuple:
        profile = [np.sum(np.isfinite(costs) & (costs <= k * cost.min(0))) for k in factors]
        misses = [
            _loaded[i].name for i, o in zip(indices, found[name], strict=True) if not o.solved
        ]
        ratio = against_scipy(found[name], indices, solvers[name][1])
        listed = ", ".join(misses) if name.startswith("jaxqn") else ""
        return name, len(indices) - len(misses), ratio, *profile, listed

    table(
        f"{title}: {len(indices)} problems, and how many within a factor of the fewest evaluations",
        ("solver", "solved", "evaluations / SciPy's", *(f"{k}x" for k in factors), "misses"),
        map(row, found, cost),
    )


def run() -> None:
    lbfgs = in_jax(peers.ours, method="lbfgs")
    _compare(
        "Unconstrained",
        problems(bounded=False),
        {
            "jaxqn default": (in_jax(peers.ours), "bfgs"),
            "jaxqn L-BFGS": (lbfgs, "lbfgsb"),
            "SciPy BFGS": (in_scipy("BFGS"), "bfgs"),
            "SciPy L-BFGS-B": (in_scipy("L-BFGS-B"), "lbfgsb"),
            "optax L-BFGS": (in_jax(peers.PEERS["optax L-BFGS"]), "lbfgsb"),
            "optimistix BFGS": (in_jax(peers.PEERS["optimistix BFGS"]), "bfgs"),
        },
    )
    _compare(
        "Bounded",
        problems(bounded=True),
        {
            "jaxqn default": (in_jax(peers.ours), "lbfgsb"),
            "jaxqn L-BFGS": (lbfgs, "lbfgsb"),
            "SciPy L-BFGS-B": (in_scipy("L-BFGS-B"), "lbfgsb"),
        },
    )
    large = large_problems()
    cell = lambda found: f"{found.nfev}{'' if found.converged else ' (short of gtol)'}"
    columns = [outcomes(solve, large) for solve in (lbfgs, in_scipy("L-BFGS-B"))]
    table(
        "Large problems: evaluations",
        ("problem", "n", "jaxqn", "SciPy L-BFGS-B"),
        (
            (_loaded[index].name, _loaded[index].x0.size, cell(ours), cell(theirs))
            for index, ours, theirs in zip(large, *columns, strict=True)
        ),
    )
