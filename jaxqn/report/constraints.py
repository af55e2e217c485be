"""The constraints of a result in words."""

from typing import Any

import numpy as np

from jaxqn.arrays.meshes import gathered
from jaxqn.status import Status

_SLIGHT = 1e-3  # of the largest violation, each in the units that the run gave it


def rows(result: Any, most: int) -> tuple[list[tuple[str, str]], int]:
    """For one problem: the first few, with the active and the violated ahead, and the count."""
    if (found := result.state.run.point.constraints) is None:
        return [], 0
    limits = result.state.solver.space.limits
    values, lower, upper, multipliers = map(
        np.asarray, (found.values, limits.lower, limits.upper, found.multipliers)
    )
    violated = (_violated(result) | np.isnan(values)) & ~np.asarray(result.success)
    active = (multipliers != 0) | (lower == upper) | (values <= lower) | (values >= upper)

    def entry(k: int) -> str:
        below = abs(values[k] - lower[k]) <= abs(values[k] - upper[k])
        side = "it must be" if lower[k] == upper[k] else f"{'lower' if below else 'upper'} limit"
        if violated[k]:
            return f"{values[k]:.6g}, violated: {side} {lower[k] if below else upper[k]:.6g}"
        if not active[k]:
            return f"{values[k]:.6g}, inactive"
        where = "equality" if lower[k] == upper[k] else f"active on its {side}"
        return f"{values[k]:.6g}, {where}, multiplier {multipliers[k] + 0:.6g}"

    order = np.arange(values.size) if values.size <= most else np.lexsort((~active, ~violated))
    return [(limits.form.entry(k, "constraints"), entry(k)) for k in order[:most]], values.size


def unmet(result: Any, status: Any, most: int) -> str:
    """The first few that are violated where a run has ended as INFEASIBLE."""
    if not (infeasible := np.asarray(status) == Status.INFEASIBLE).any():
        return ""
    form, marks = result.state.solver.space.limits.form, _violated(result) & infeasible[..., None]
    places = np.flatnonzero(marks.reshape(-1, form.size).any(0))
    more = f" and {len(places) - most:,} more" if len(places) > most else ""
    return ", ".join(form.entry(k, "constraints") for k in places[:most]) + more


def _violated(result: Any) -> np.ndarray:
    found, limits = result.state.run.point.constraints, result.state.solver.space.limits
    given = found.values, limits.lower, limits.upper, found.units
    values, lower, upper, units = map(np.asarray, gathered(given))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values - np.clip(values, lower, upper)) / units
    return sizes > _SLIGHT * sizes.max(-1, keepdims=True) + np.finfo(sizes.dtype).eps ** 0.75
