"""The seam between the loop and an estimate of curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array


class Pair(NamedTuple):
    """A step and what it taught."""

    s: Array
    y: Array
    sy: Array
    taken: Array  # False if the step was rejected; the rest may then be NaN
    sBs: Array  # the curvature along s that the estimate expected
    # H times the old gradient, if y is the plain difference of the old and the new one.
    old_image: Array | None


class Restart(NamedTuple):
    """An order to forget everything and start from a diagonal."""

    now: Array
    diagonal: Callable[[], Array]


class Curvature(Protocol):
    @property
    def h0(self) -> Any:
        """None, or the user's scalar, diagonal, matrix or function."""

    def init(self, x: Array) -> Any:
        """The state that knows only `h0`."""

    def advance(
        self, state: Any, pair: Pair, restart: Restart, gradient: Array
    ) -> tuple[Any, Array]:
        """Learn from `pair` or restart. Return the new state and its H times `gradient`."""

    def apply(self, state: Any, vector: Array) -> Array:
        """H times `vector`."""
