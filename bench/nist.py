"""Accuracy and truthfulness on NIST's 27 nonlinear regressions, each from both of its starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxqn
from bench import strd
from bench.manual import table
from bench.measure import geometric_mean


class Score(NamedTuple):
    right: int  # success, and 6 certified digits
    false: int  # success, and fewer than 2
    evaluations: float
    misses: list[str]


def scores(
    seeds: Sequence[int | None] = (None,), minimize: Callable = jaxqn.minimize, **options: Any
) -> list[Score]:
    """One score a seed. A seed draws new units for the objective and for every parameter."""
    runs: list[list[tuple]] = [[] for _ in seeds]
    generators = [None if seed is None else np.random.default_rng(seed) for seed in seeds]
    for data in strd.regressions():
        misfit = _in_other_units(data.misfit)
        for found, rng in zip(runs, generators, strict=True):
            for which, start in enumerate(data.starts, 1):
                units = 10 ** rng.uniform(-6, 6, start.shape) if rng else np.ones_like(start)
                factor = float(10 ** rng.uniform(-9, 9)) if rng else 1.0
                result = minimize(misfit, start / units, (units, factor), **options)
                estimate = data.arranged(np.asarray(result.x) * units)[0]
                digits = strd.digits(estimate, data.certified)
                found.append(
                    (f"{data.name} {which}", bool(result.success), digits, int(result.nfev))
                )
    return [_score(found) for found in runs]


def _in_other_units(misfit: Callable) -> Callable:
    def scaled(z: jax.Array, units: jax.Array, factor: float) -> jax.Array:
        return factor * misfit(z * units)

    return scaled


def _score(runs: list[tuple]) -> Score:
    misses = [name for name, success, digits, _ in runs if not (success and digits >= 6)]
    false = sum(success and digits < 2 for _, success, digits, _ in runs)
    return Score(len(runs) - len(misses), false, geometric_mean(run[3] for run in runs), misses)


def run() -> None:
    seeds, jitted = (None, 1, 2, 3), jax.jit(jaxqn.minimize, static_argnums=0)
    table(
        "NIST, `minimize(misfit, start)`",
        ("units", "6 digits and success, of 54", "false successes", "evaluations", "misses"),
        (
            (
                f"random, seed {seed}{route}" if seed else f"NIST's{route}",
                *s[:3],
                ", ".join(s.misses),
            )
            for route, minimize in (("", jaxqn.minimize), (", under `jit`", jitted))
            for seed, s in zip(seeds, scores(seeds, minimize), strict=True)
        ),
    )
