"""Are the certificates as sound as the examination? The problems and the judge are `verdicts`'."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench import verdicts
from bench.examiner import Examiner
from bench.families import Family, T
from bench.hard_families import LARGE
from bench.manual import table
from bench.verdicts import Problems
from jaxqn.fitting import solving
from jaxqn.fitting.choices import choices_of, settled
from jaxqn.fitting.problem import Problem
from jaxqn.problem.objective import Objective
from jaxqn.problem.observations import Data
from jaxqn.report.results import Result
from jaxqn.solve import options, phases


def _of_minimize(family: Family) -> Callable[..., Result]:
    def solve(start: Any, *args: Any, **box: Any) -> Result:
        pose = lambda layout, args: Objective.of(verdicts.objective(family), layout, args)
        return phases.attempt(*options.prepare(pose, start, args, **box)).outcome

    return solve


def _of_curve_fit(family: Family) -> Callable[..., Result]:
    def solve(start: Any, y: Any, units: Any, factor: Any, **box: Any) -> Result:
        model = lambda z, _: factor**0.5 * family.model(z * units, jnp)
        choices, box = settled(choices_of("linear", False, "raise"), box)
        pose = lambda *_: Problem.of(model, start, Data(T, factor**0.5 * y, None), (), 1.0, choices)
        return solving.attempt(*options.prepare(pose, start, (), **box)).outcome.result

    return solve


def counts(make: Callable, name: str, dtype: str) -> np.ndarray:
    """The runs, those that are certified, and those of them that are no minimum."""
    family, problems = verdicts.EVERY_FAMILY[name], verdicts.draw(name, dtype)
    with jax.enable_x64(dtype == "float64"):
        x, holds, marks = map(np.asarray, verdicts.each(make(family), family, problems))
    wrong = 0
    if holds.any():
        certified = Problems(*(part[holds] for part in problems))
        wrong = verdicts.count(Examiner(family), certified, x[holds], True, marks[holds])[2]
    return np.array([len(x), holds.sum(), wrong])


def _rows() -> Iterator[tuple]:
    small = [name for name in verdicts.EVERY_FAMILY if name not in LARGE]
    calls = ("`minimize`", _of_minimize, small), ("`curve_fit`", _of_curve_fit, verdicts.FITTED)
    for (call, make, names), dtype in itertools.product(calls, verdicts.DTYPES):
        yield call, dtype, *sum(counts(make, name, dtype) for name in names)


def run() -> None:
    header = "call", "precision", "runs", "certified", "of them no minimum"
    table(f"Certificates, seed {verdicts.SEED}", header, _rows())
