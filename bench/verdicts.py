"""Is `success` true? Each solver at its defaults, from poor and symmetric starts, in random units.

JAXQN_SEED draws other problems, so that a rule can be tuned on some and reported on others.
"""

import functools
import itertools
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import fading
from bench.examiner import Examiner
from bench.families import FAMILIES, HELD_OUT, Family, T
from bench.hard_families import HARD_FAMILIES, HARD_HELD_OUT, KINDS, LARGE
from bench.manual import table

RUNS = 240  # for each family and precision. A quarter of the starts are symmetric
LARGE_RUNS = 48
EVERY_FAMILY = FAMILIES | HARD_FAMILIES
FITTED = (  # by `curve_fit` too
    *("peak", "step", "exponentials", "ringing", "segments", "bounded peak"),
    *("power", "Michaelis-Menten", "logistic", "Weibull"),
)
DTYPES = "float32", "float64"
SEED = int(os.environ.get("JAXQN_SEED", "7"))  # docs/benchmarks.md says which seeds were tuned on
TITLE, HELD_OUT_TITLE = f"Verdicts, seed {SEED}", f"Verdicts on the held-out families, seed {SEED}"
WRONG = "successes that are no minimum"
COLUMNS = (
    "runs",
    "successes",
    WRONG,
    "of them gross",
    "other successes with a flat variable unmarked",
    "false failures",
)


class Problems(NamedTuple):
    start: Any
    data: Any
    units: Any  # of the variables, over six decades
    factor: Any  # on the value, over twelve


def draw(name: str, dtype: str, seed: int = SEED) -> Problems:
    family, runs = EVERY_FAMILY[name], LARGE_RUNS if name in LARGE else RUNS
    rng = np.random.default_rng([seed, list(EVERY_FAMILY).index(name)])
    starts = np.array([(family.poor if k % 4 else family.symmetric)(rng) for k in range(runs)])
    # Powers of two, so that a symmetric start stays exactly so.
    units, factors = 2.0 ** rng.integers(-10, 11, starts.shape), 10 ** rng.uniform(-6, 6, runs)
    data = [family.data(rng) for _ in range(runs)]
    return Problems(*(np.asarray(part, dtype) for part in (starts / units, data, units, factors)))


# Each solver gives the end points, its verdicts, and the variables that it marks as flat.


def objective(family: Family) -> Callable:
    def fun(z: jax.Array, data: jax.Array, units: jax.Array, factor: jax.Array) -> jax.Array:
        value = family.fun(z * units, data)
        return factor * (
            jnp.where(family.allowed(z * units), value, 1e10) if family.allowed else value
        )

    return fun


def each(solve: Callable, family: Family, problems: Problems) -> tuple:
    def one(row: Problems) -> tuple:
        bounds = (jnp.asarray(side, row.units.dtype) / row.units for side in family.bounds or ())
        result = solve(*row, **dict(zip(("lower", "upper"), bounds, strict=False)))
        return result.x, result.success, getattr(result, "flat", False)

    return jax.jit(lambda rows: jax.lax.map(one, rows))(problems)


def with_jaxqn(version: ModuleType, family: Family, problems: Problems) -> tuple:
    solve = lambda start, *args, **box: version.minimize(objective(family), start, args, **box)
    return each(solve, family, problems)


def with_curve_fit(family: Family, problems: Problems) -> tuple:
    def solve(start: Any, y: Any, units: Any, factor: Any, **box: Any) -> Any:
        model = lambda z, _: factor**0.5 * family.model(z * units, jnp)
        return jaxqn.curve_fit(model, start, T, factor**0.5 * y, **box).result

    return each(solve, family, problems)


def _optimistix(family: Family, problems: Problems) -> tuple:
    import optimistix as optx

    fun = objective(family)
    tolerance = float(np.finfo(problems.start.dtype).eps) ** 0.5  # it has no default

    def one(row: Problems) -> tuple:
        solver, value = optx.BFGS(tolerance, tolerance), lambda x, args: fun(x, *args)
        found = optx.minimise(value, solver, row.start, row[1:], max_steps=5000, throw=False)
        return found.value, found.result == optx.RESULTS.successful, False

    return jax.jit(lambda rows: jax.lax.map(one, rows))(problems)


def _scipy(family: Family, problems: Problems) -> tuple:
    both = jax.jit(jax.value_and_grad(objective(family)))

    def one(start: np.ndarray, *args: np.ndarray) -> tuple:
        call = lambda x: [np.asarray(part, float) for part in both(x.astype(start.dtype), *args)]
        found = scipy.optimize.minimize(call, start.astype(float), jac=True, method="BFGS")
        return found.x, found.success, False

    with np.errstate(all="ignore"):
        return tuple(map(np.array, zip(*map(one, *problems), strict=True)))


def count(examiner: Examiner, problems: Problems, x: Any, success: Any, marks: Any) -> np.ndarray:
    x, success = np.asarray(x, float) * problems.units, np.asarray(success)
    marks = np.broadcast_to(np.reshape(marks, (len(x), -1)), x.shape)
    found = examiner.examine(x, problems.data, problems.start.dtype, marks)
    unmarked = (found.idle & ~marks).any(1)
    wrong, gross = success & found.improvable, success & found.grossly
    missed = ~success & ~found.improvable & ~found.doubtful & ~unmarked
    false_failure = missed | (success & (found.matters & marks).any(1))
    counted = success, wrong, gross, success & ~wrong & unmarked, false_failure
    return np.array([len(x), *map(np.sum, counted)])


def counts(
    name: str, dtype: str, solvers: dict[str, Callable], runs: int = RUNS, seed: int = SEED
) -> dict:
    """The `COLUMNS` of each solver, on one family in one precision."""
    family, problems = (
        EVERY_FAMILY[name],
        Problems(*(part[:runs] for part in draw(name, dtype, seed))),
    )
    examiner = Examiner(family)

    def judged(solve: Callable) -> np.ndarray:
        with jax.enable_x64(dtype == "float64"):
            outcome = solve(family, problems)
        return count(examiner, problems, *outcome)

    return {label: judged(solve) for label, solve in solvers.items()}


def _beside_the_peers() -> None:
    solvers = {
        "jaxqn": functools.partial(with_jaxqn, jaxqn),
        "SciPy BFGS": _scipy,
        "optimistix BFGS": _optimistix,
    }
    found = {cell: counts(*cell, solvers) for cell in itertools.product(FAMILIES, DTYPES)}
    for title, names in ((TITLE, FAMILIES), (HELD_OUT_TITLE, HELD_OUT)):
        total = lambda label, names=names: sum(found[k][label] for k in found if k[0] in names)
        table(title, ("solver", *COLUMNS), ((label, *total(label)) for label in solvers))
    ours = ((*cell, *row["jaxqn"]) for cell, row in found.items())
    table(f"jaxqn's verdicts by family, seed {SEED}", ("family", "precision", *COLUMNS), ours)


def _by_kind() -> None:
    solvers = {"minimize": functools.partial(with_jaxqn, jaxqn), "curve_fit": with_curve_fit}
    cells = [("minimize", name) for name in HARD_FAMILIES] + [
        ("curve_fit", name) for name in FITTED
    ]
    found = {
        (call, name, dtype): counts(name, dtype, {call: solvers[call]})[call]
        for (call, name), dtype in itertools.product(cells, DTYPES)
    }
    groups = {kind: (["minimize"], names) for kind, names in KINDS.items()} | {
        "`curve_fit`": (["curve_fit"], FITTED),
        "all of these": (solvers, EVERY_FAMILY),
        "those held out of all tuning": (solvers, HELD_OUT + HARD_HELD_OUT),
    }
    total = lambda calls, names: sum(found[k] for k in found if k[0] in calls and k[1] in names)
    rows = ((label, *total(*group)) for label, group in groups.items())
    table(f"Verdicts on harder kinds, seed {SEED}", ("kind", *COLUMNS), rows)
    rows = ((*cell, *row) for cell, row in found.items())
    table(f"The same by family, seed {SEED}", ("call", "family", "precision", *COLUMNS), rows)


def run() -> None:
    _beside_the_peers()
    _by_kind()
    fading.run(SEED)
