"""The fitted curve between the data, with its standard error."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqn.data import precision
from jaxqn.fitting import derived
from jaxqn.fitting.fit import Fit

_POINTS = 300


class Curve(NamedTuple):
    x: np.ndarray  # in order
    y: np.ndarray
    error: np.ndarray  # NaN if the fit gives none


def through(model: Callable, fit: Fit, x: Any, args: Any) -> tuple[np.ndarray, Curve]:
    """The model at the data's x, and as a curve: a fine one, unless it depends on its grid."""
    precision.warn_of_loss(x := np.asarray(x), "xdata")
    own, known = _evaluate(model, fit, x, args), np.flatnonzero(~np.isnan(x))
    places, first = np.unique(x[known].astype(float), return_index=True)
    coarse = Curve(*(part[known[first]] for part in own))
    # As dense as the data are anywhere, and with no wide gap.
    by_rank = np.interp(np.linspace(0, places.size - 1, _POINTS), np.arange(places.size), places)
    grid = np.unique([*places, *by_rank, *np.linspace(places[0], places[-1], _POINTS)])
    with contextlib.suppress(TypeError, ValueError, IndexError):  # it needs the data's own x
        fine = _evaluate(model, fit, grid, args)
        shift = np.abs(fine.y[np.searchsorted(grid, x[known])] - own.y[known])
        heights = own.y[known][np.isfinite(own.y[known])]
        if not np.any(shift > 1e-4 * np.ptp(heights) + 1e-6 * np.abs(heights).max()):
            return own.y, fine
    return own.y, coarse


def _evaluate(model: Callable, fit: Fit, x: np.ndarray, args: Any) -> Curve:
    found = derived.of_fit(fit, model, "model", x, args)
    y, errors = (np.broadcast_to(np.asarray(part, float), x.shape) for part in found)
    return Curve(x.astype(float), y, np.where(np.isinf(errors), np.nan, errors))
