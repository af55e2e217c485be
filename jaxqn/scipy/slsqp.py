"""`method="SLSQP"`: its stopping test, statuses and result, on the interior-point step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxqn.scipy import driver
from jaxqn.scipy.constraints import Functions
from jaxqn.scipy.objective import Objective
from jaxqn.status import Status

_SUCCESS = 0, "Optimization terminated successfully"
_SOUND = Status.RUNNING, Status.SEARCH_FAILED  # with any other, the gain means nothing


def solve(
    objective: Objective,
    given: list[Any],
    x0: np.ndarray,
    box: tuple | None,
    settings: dict[str, Any],
    halts: Callable[[driver.Trial], bool],
) -> OptimizeResult:
    constraints = Functions(given, x0, box or (), objective.steps)
    nit, ending = -1, None
    for trial in driver.trials(objective, x0, None, box, constraints):
        nit += trial.accepted or nit < 0
        if trial.accepted and nit > 0 and halts(trial):
            ending = 99, "`callback` raised `StopIteration`."
        if ending := ending or _ending(trial, nit, constraints, settings):
            break
    assert ending is not None
    multipliers = constraints.as_slsqp_has_them(
        np.asarray(trial.run().point.constraints.multipliers)
    )
    result = OptimizeResult(status=ending[0], message=ending[1], success=ending[0] == 0, nit=nit)
    result.update(x=trial.x, fun=trial.value, jac=trial.gradient, multipliers=multipliers)
    return OptimizeResult(result, nfev=objective.nfev, njev=objective.njev)


def _ending(
    now: driver.Trial, nit: int, constraints: Functions, settings: dict[str, Any]
) -> tuple[int, str] | None:
    """It succeeds if the violation and what is left to gain are within `ftol`.

    While the run makes headway it aims at the square of that, since SLSQP's last step is very
    accurate and programs rely on it.
    """
    run, ftol = now.run(), settings["ftol"]
    violation = constraints.violation(np.asarray(run.point.constraints.values))
    search = run.live.search.search
    # Nothing is predicted before the start has been accepted, nor for a move off the bounds.
    is_predicted = run.started and not search.forced
    gain = float(search.model.gain * run.curvature.units.value) if is_predicted else np.inf
    has_landed = -float(run.live.proposal.ray.slope) < np.finfo(float).max
    over = now.status != Status.RUNNING or nit >= settings["maxiter"]
    stalled = over or bool(run.live.termination.probing.under_way)
    near = gain <= ftol if stalled else has_landed and gain <= ftol**2 and violation <= ftol**2
    if now.status == Status.CONVERGED or (near and violation <= ftol and now.status in _SOUND):
        return _SUCCESS
    if now.status == Status.INFEASIBLE:
        return 4, f"Inequality constraints incompatible. {now.status.message}"
    if now.status != Status.RUNNING:
        return 8, now.status.message
    return (9, "Iteration limit reached") if over else None
