"""The exact line search."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.search.base import Trial
from jaxqn.search.bracket import BracketingSearch, End, cubic_minimum, secant_root

# In a narrower bracket the values differ by little more than rounding; the slopes still tell.
_NARROW = 1.01


@dataclasses.dataclass(frozen=True)
class Exact(BracketingSearch):
    """Find the minimum along the line: shrink the slope by the precision to the power 2/3.

    It is exact to rounding on a quadratic, and is there for theory and teaching, not for speed.

    >>> found = jaxqn.line_search(lambda x: jnp.exp(x) - 3 * x, 0.0, 1.0, search=jaxqn.Exact())
    >>> print(f"{found.x:.4f} {jnp.log(3.0):.4f}")
    1.0986 1.0986
    """

    margin: ClassVar[float] = 1e-3

    def decreases(self, trial: Trial) -> Array:
        return trial.change <= 0

    def flattens(self, trial: Trial) -> Array:
        limit = -(jnp.finfo(trial.slope.dtype).eps ** (2 / 3)) * trial.initial_slope
        return (trial.slope >= -limit) & ((trial.slope <= limit) | trial.bent)

    def interpolate(self, low: End, high: End) -> Array:
        narrow = (high.slope >= 0) & (high.step < _NARROW * low.step)
        return where(narrow, secant_root(low, high), cubic_minimum(low, high))
