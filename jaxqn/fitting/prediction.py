"""The fitted curve between the data, with its standard error."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.data import precision
from jaxqn.fitting import models
from jaxqn.fitting.fit import Fit
from jaxqn.problem.jacobians import patch_nonfinite_jacobian
from jaxqn.problem.observations import Data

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
    layout = fit.result.state.solver.layout
    data = Data(None, jax.ShapeDtypeStruct(x.shape, float), None)  # type: ignore[arg-type]
    has_errors = fit.covariance is not None
    program = models.of_curve(model, layout, x, args, {None: data}, has_errors).traced
    if not has_errors:
        y = np.asarray(program(layout.flatten(fit.x))[0], float)
        return Curve(x.astype(float), y, np.full_like(y, np.nan))
    y, rows = (np.asarray(part, float) for part in program.jit(_patched)(layout.flatten(fit.x)))
    errors = np.asarray(layout.flatten(fit.standard_errors), float)
    if not fit.success or np.isinf(errors).any():
        return Curve(x.astype(float), y, np.full_like(y, np.nan))
    shifts = np.nan_to_num(errors)[:, None] * rows  # a parameter on a bound adds no width
    variance = np.einsum("ji,jk,ki->i", shifts, np.nan_to_num(fit.correlation), shifts)
    return Curve(x.astype(float), y, np.sqrt(np.maximum(variance, 0)))


def _patched(program: Any, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, rows = program(p)
    return patch_nonfinite_jacobian(lambda p: program(p)[0], p, values, rows, (-jnp.inf, jnp.inf))
