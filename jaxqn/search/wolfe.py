"""Searches for the conditions of Wolfe (1969), with cubic interpolation."""

import dataclasses

from jax import Array

from jaxqn.search.base import Trial, check_constants
from jaxqn.search.bracket import BracketingSearch


@dataclasses.dataclass(frozen=True)
class StrongWolfe(BracketingSearch):
    """Accept a step t when `f(t) <= f(0) + c1 t f'(0)` and `|f'(t)| <= c2 |f'(0)|`.

    A smaller `c2` makes each search more exact, and dearer. Like the other line searches, it
    settles for its lowest point after `max_trials` evaluations.

    >>> method = jaxqn.BFGS(search=jaxqn.StrongWolfe(c2=0.1))
    >>> print(jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0, method=method).x)
    2.0
    """

    c1: float = 1e-4
    c2: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_constants(self, c1=self.c1, c2=self.c2)

    def decreases(self, trial: Trial) -> Array:
        return trial.decreases(self.c1)

    def flattens(self, trial: Trial) -> Array:
        limit = -self.c2 * trial.initial_slope
        # At a corner of the path the slope jumps, and may never be small on both sides.
        return (trial.slope >= -limit) & ((trial.slope <= limit) | trial.bent)


@dataclasses.dataclass(frozen=True)
class Wolfe(StrongWolfe):
    """The weak conditions: `f(t) <= f(0) + c1 t f'(0)` and `f'(t) >= c2 f'(0)`.

    >>> found = jaxqn.line_search(lambda x: x**2, -1.0, 1.95, search=jaxqn.Wolfe())
    >>> print(found.step)  # the strong conditions refuse this overshoot
    1.0
    """

    def flattens(self, trial: Trial) -> Array:
        return trial.slope >= self.c2 * trial.initial_slope
