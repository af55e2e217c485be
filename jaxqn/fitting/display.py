"""A fit in words: its estimates with the digits that they deserve, and why an error is missing."""

import math
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.trees import transfers_on_purpose
from jaxqn.inference.error_bars import Doubt
from jaxqn.problem import losses
from jaxqn.report import text
from jaxqn.report.text import Rows
from jaxqn.status import Status

_STRONG = 0.9  # a correlation from this size up is shown
_MOST_PAIRS = 4

_REASONS = {
    Doubt.NO_EFFECT: "not determined by the data",
    Doubt.CONFOUNDED: "not determined by the data: others can make up for it",
    Doubt.NO_FREEDOM: "no error bar: there are no more observations than parameters",
    Doubt.ON_BOUND: "on a bound",
    Doubt.OFF_OPTIMUM: "no error bar: the fit stopped too far from the optimum",
    Doubt.ALL_OUTLIERS: "no error bar: most residuals count as outliers, so raise `f_scale`",
}
_OF_WHOLE_FIT = {
    Doubt.NOT_ASKED: "`errors=None` was given",
    Doubt.TOO_LARGE: "the covariance or the Jacobian would be too large for the memory",
    Doubt.TOO_SLOW: "so many take long to find. Pass `errors='classical'` to have them",
}
_BY_ROUNDING = {Doubt.CONFOUNDED, Doubt.OFF_OPTIMUM}


@transfers_on_purpose
def message(fit: Any) -> str:
    """The result's message, with the observation that a fit could not start from.

    It also says why a fit has no error bars at all.
    """
    words, result = fit.result.message, fit.result
    if not text.holds_values(result) or np.ndim(result.status) or fit.details is None:
        return words
    culprits = fit.details.culprit
    for name, place in (culprits if isinstance(culprits, dict) else {None: culprits}).items():
        if result.status == Status.NONFINITE_START and np.size(place) and np.all(place >= 0):
            at = f"{np.asarray(place).tolist()}{'' if name is None else f' of {name!r}'}"
            words += f" The model, its derivative or its loss is not finite at observation {at}."
    return words + "".join(f" It has no error bars: {why}." for why in _why_none(fit))


def _why_none(fit: Any) -> list[str]:
    doubts = _doubts(fit)
    return [reason for doubt, reason in _OF_WHOLE_FIT.items() if (doubts == doubt).any()]


@transfers_on_purpose
def describe(fit: Any) -> tuple[str, Rows]:
    result = fit.result
    if not text.holds_values(result):
        return "Fit", text.placeholders(result)
    if np.ndim(result.status):
        title, rows = text.batch(result)
        return f"Fit: {title}", rows + _batch(fit)
    title, rows = text.single(result, message(fit), _goodness(fit) + _kind_of_errors(fit))
    rest = ": `.to_frame().T` lists all, and `.x` and `.standard_errors` hold them"
    estimates = text.abridged(_estimates(fit), result.state.solver.layout.size, rest)
    return f"Fit: {title}", rows + estimates + _correlations(fit)


def _goodness(fit: Any) -> Rows:
    if fit.loss == "likelihood":
        return _of_likelihood(fit)
    total, dof = float(fit.chi_square), int(fit.dof)
    entry = f"{total:.6g} with {dof:,} degrees of freedom"
    entry += f", reduced {float(fit.reduced_chi_square):.4g}" if dof > 0 else ""
    label, sets = "deviance" if fit.loss == "poisson" else "χ²", fit.chi_squares or {}
    shown = [(f"{label} of {name!r}", f"{float(value):.6g}") for name, value in sets.items()]
    rows = [(label, entry), *text.abridged(shown[: text.MAX_ROWS], len(shown))]
    return rows + [(f"{fit.loss} loss", f"{float(fit.result.fun):.6g}")] * (
        fit.loss in losses.ROBUST
    )


def _of_likelihood(fit: Any) -> Rows:
    count, criteria = int(fit.details.observations), {"AIC": fit.aic, "BIC": fit.bic}
    entry = f"{-float(fit.result.fun):.8g}" + f" of {count:,} observations" * bool(count)
    known = [f"{name} {value:.8g}" for name, value in criteria.items() if np.isfinite(value)]
    return [("log-likelihood", ", ".join([entry, *known]))]


def _kind_of_errors(fit: Any) -> Rows:
    if fit.details is None or (clusters := fit.details.groups) is None:
        return []
    return [("errors", "robust" + f", in {clusters:,} clusters" * bool(clusters))]


def _vector(tree: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    sizes = [math.prod(leaf.shape[len(batch) :]) for leaf in leaves]
    parts = [leaf.reshape(*batch, size) for leaf, size in zip(leaves, sizes, strict=True)]
    return np.concatenate(parts, axis=-1, dtype=float)


def _doubts(fit: Any) -> np.ndarray:
    if fit.details is not None:
        return np.asarray(fit.details.doubts)
    errors = _vector(fit.standard_errors, np.shape(fit.success))
    on_bound = np.isnan(errors) & np.asarray(fit.success)[..., None]
    return np.select([np.isinf(errors), on_bound], [Doubt.NO_EFFECT, Doubt.ON_BOUND], Doubt.NONE)


def _reason(fit: Any, doubt: Doubt) -> str:
    coarse = doubt in _BY_ROUNDING and fit.result.state.solver.eps > np.finfo(float).eps
    return _REASONS[doubt] + ". If float32 is the cause, centre x or use float64" * bool(coarse)


def _estimates(fit: Any) -> Rows:
    solver = fit.result.state.solver
    values, errors, doubts = _vector(fit.x), _vector(fit.standard_errors), _doubts(fit)

    def entry(k: int) -> str:
        if solver.space.fixed is not None and solver.space.fixed[k]:
            return f"{values[k]:.6g} (fixed)"
        if doubts[k] in _REASONS:
            return f"{values[k]:.6g} ({_reason(fit, Doubt(doubts[k]))})"
        if not np.isfinite(errors[k]):
            return f"{values[k]:.6g}"
        return _with_error(values[k], errors[k], np.finfo(solver.layout.dtype).precision + 2)

    order, sizes = np.arange(values.size), solver.layout.sizes
    if values.size > text.MAX_ROWS:  # a long array is not to push out the scalars
        order = np.argsort(np.repeat(sizes, sizes), stable=True)
    return [(solver.layout.entry(k), entry(k)) for k in order[: text.MAX_ROWS].tolist()]


def _with_error(value: float, error: float, most_digits: int) -> str:
    """Two digits of the error, and the value down to the same place."""
    if error == 0:
        return f"{value:.{most_digits}g} ± 0"
    power = lambda number: int(f"{number:.1e}".split("e")[1])
    first = power(max(abs(value), error))
    shift = 0 if -4 <= first < 6 or (first > 0 and power(error) <= 1) else first
    decimals = max(0, min(first - power(error) + 1, most_digits - 1) - (first - shift))
    digits = f"{value / 10.0**shift:.{decimals}f}"
    if power(error) - shift < -decimals:  # the error is below the last digit that there is
        return f"{digits}{f'e{shift}' * bool(shift)} ± {error:.2g}"
    pair = f"{digits} ± {error / 10.0**shift:.{decimals}f}"
    return f"({pair})e{shift}" if shift else pair


def _correlations(fit: Any) -> Rows:
    if fit.covariance is None:
        return []
    matrix, name = np.nan_to_num(np.triu(fit.correlation, 1)), fit.result.state.solver.layout.entry
    strong = np.abs(matrix) >= _STRONG
    pairs = np.argwhere(strong)[np.argsort(-np.abs(matrix[strong]), stable=True)].tolist()
    shown = [f"{name(i)} and {name(j)}: {matrix[i, j]:+.4f}" for i, j in pairs[:_MOST_PAIRS]]
    shown += [f"and {len(pairs) - len(shown):,} more"] * (len(pairs) > len(shown))
    return [("correlated", "; ".join(shown))] if pairs else []


def _batch(fit: Any) -> Rows:
    success, doubts, rows = np.asarray(fit.success), _doubts(fit), []
    if success.any() and np.isfinite(reduced := np.asarray(fit.reduced_chi_square)[success]).any():
        label = "reduced deviance" if fit.loss == "poisson" else "reduced χ²"
        rows.append((label, f"median {np.nanmedian(reduced):.4g}"))
    for doubt in _REASONS:
        if (marked := (doubts == doubt).any(-1)).any():
            reason = _reason(fit, doubt).removeprefix("no error bar: ")
            rows.append(("no error bar", f"{text.located(marked)}: {reason}"))
    return rows + [("no error bars", why) for why in _why_none(fit)]
