"""Gradients by finite differences, for functions that JAX cannot see into."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

SCHEMES = ("2-point", "3-point", "cs")


def default_step(scheme: str, x: np.ndarray, eps: float, relative: Any = None) -> np.ndarray:
    """The step that balances truncation against rounding, or a `relative` share of x."""
    balanced = eps ** (1 / 3 if scheme == "3-point" else 1 / 2) * np.maximum(np.abs(x), 1)
    if relative is None:
        return balanced
    return np.where(x + relative * x == x, balanced, np.abs(relative * x))


def gradient(
    evaluate: Callable[[Iterable[np.ndarray]], Iterable[Any]],
    x: np.ndarray,
    value: Any,
    scheme: str,
    step: np.ndarray,
    lower: Any = -np.inf,
    upper: Any = np.inf,
) -> np.ndarray:
    """`evaluate` maps points to values, and is shown none outside the bounds.

    A variable with no room to move gets NaN. For a vector of values it gives their Jacobian.
    """
    above, below = np.broadcast_to(upper - x, x.shape), np.broadcast_to(x - lower, x.shape)
    movable = np.flatnonzero(above + below > 0)

    def differences(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in value, and the offsets as rounding has left them."""
        ends = x + offsets if scheme == "cs" else np.clip(x + offsets, lower, upper)
        points = (np.where(np.arange(x.size) == k, ends, x) for k in movable)
        found = np.reshape(list(evaluate(points)), (movable.size, *np.shape(value)))
        return (found - value).T, (ends - x)[movable]

    slopes = np.full(np.shape(value) + x.shape, np.nan)
    reach = 2 if scheme == "3-point" else 1
    side = np.where((above >= reach * step) | (above >= below), 1, -1)
    one_sided = side * np.minimum(step, np.where(side > 0, above, below) / reach)
    if scheme == "cs":
        change, h = differences(1j * step)
        slopes[..., movable] = change.imag / h.imag
    elif scheme == "2-point":
        change, h = differences(one_sided)
        with np.errstate(all="ignore"):
            slopes[..., movable] = change / h
    else:
        central = np.minimum(above, below) >= step
        first, a = differences(np.where(central, step, one_sided))
        second, b = differences(np.where(central, -step, 2 * one_sided))
        with np.errstate(all="ignore"):  # the slope at 0 of the parabola through the three points
            slopes[..., movable] = (first * b / a - second * a / b) / (b - a)
    return slopes
