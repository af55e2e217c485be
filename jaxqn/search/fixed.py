"""No search at all: the local methods."""

import dataclasses
import math
import numbers
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxqn.search.base import MAX_TRIALS, Search, Trial


class Attempt(NamedTuple):
    step: Array
    trials: Array


@dataclasses.dataclass(frozen=True)
class FixedStep(Search):
    """Always take `size` times the direction, halving it only where the objective is not finite.

    This gives the local methods of the textbooks. They may go uphill, return their last iterate
    and not their lowest, and under a `gtol` converge to any stationary point near the start.

    >>> local = jaxqn.Newton(search=jaxqn.FixedStep())
    >>> print(jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0, method=local, gtol=1e-5).nit)
    1
    """

    size: float = 1.0

    local: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.size, numbers.Real) and 0 < self.size < math.inf):
            raise ValueError(f"FixedStep needs a positive number as `size`, but got {self.size!r}.")

    def begin(self, dtype: DTypeLike) -> Attempt:
        return Attempt(jnp.asarray(self.size, dtype), jnp.int32(0))

    def satisfied(self, trial: Trial) -> Array:
        return ~jnp.isnan(trial.change)

    def judge(self, state: Attempt, trial: Trial) -> tuple[Attempt, Array, Array]:
        accepted = self.satisfied(trial)
        failed = ~accepted & (state.trials + 1 >= MAX_TRIALS)
        return Attempt(state.step / 2, state.trials + 1), accepted, failed
