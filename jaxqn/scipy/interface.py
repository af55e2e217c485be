"""SciPy's signature, options, stopping tests and results."""

import collections
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from jaxqn.arrays.trees import transfers_on_purpose
from jaxqn.data import intake
from jaxqn.scipy import driver, slsqp
from jaxqn.scipy.constraints import Functions, listed
from jaxqn.scipy.objective import Objective
from jaxqn.search.wolfe import StrongWolfe
from jaxqn.solve import methods
from jaxqn.status import Status

_SHARED = {"gtol": 1e-5, "finite_diff_rel_step": None, "workers": None}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "bfgs": _SHARED
    | {"norm": np.inf, "xrtol": 0, "maxiter": None, "c1": 1e-4, "c2": 0.9, "hess_inv0": None}
    | {"eps": None, "disp": False, "return_all": False},
    "l-bfgs-b": _SHARED
    | {"ftol": 1e7 * np.finfo(float).eps, "maxiter": 15_000, "maxfun": 15_000}
    | {"maxcor": 10, "maxls": None, "eps": None},
    "slsqp": {"ftol": 1e-6, "maxiter": 1000, "eps": None, "disp": False, "iprint": 1}
    | {"finite_diff_rel_step": None, "workers": None},
}
# The default `eps`, for a function in float64.
_STEPS = {"bfgs": np.finfo(float).eps ** 0.5, "l-bfgs-b": 1e-8, "slsqp": np.finfo(float).eps ** 0.5}


class Ending(NamedTuple):
    status: int
    message: str


_HALTED = Ending(99, "`callback` raised `StopIteration`.")


@transfers_on_purpose
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """`scipy.optimize.minimize` for "BFGS", "L-BFGS-B" and "SLSQP", on jaxqn's solver, in float64.

    `fun` is called from Python with a NumPy vector, so it may use any library and have side
    effects. Without `jac`, one that returns a JAX array is differentiated by JAX where that
    works. Otherwise the gradient comes from finite differences, in steps that suit the precision
    of the values. This function also serves as the `method` of SciPy's own.

    >>> from jaxqn.scipy import minimize
    >>> result = minimize(lambda x: np.sum((x - 2) ** 2), [0, 0], bounds=[(None, 1), (0, 5)])
    >>> print(result.success, result.x.round(4))
    True [1. 2.]
    """
    constraints = listed(constraints)
    name = _method_name(method, bounds, constraints)
    x0 = np.array(intake.as_array(x0, "x0"), float, ndmin=1)
    if x0.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    for label, given in (
        ("Hessian information (hess)", hess),
        ("Hessian-vector products (hessp)", hessp),
    ):
        if given is not None:
            warnings.warn(f"Method {name.upper()} does not use {label}.", RuntimeWarning, 2)
    if any(np.any(getattr(each, "keep_feasible", False)) for each in constraints):
        warnings.warn("SLSQP ignores `keep_feasible`. Only bounds always hold.", OptimizeWarning, 2)
    if name == "bfgs" and bounds is not None:
        warnings.warn("Method BFGS cannot handle bounds.", RuntimeWarning, 2)
    settings = _settings(name, tol, {**(options or {}), **more_options}, x0.size)
    box = None if bounds is None or name == "bfgs" else _box(bounds, x0.size)
    args = intake.as_args(args)
    objective = Objective(fun, args, jac, box or (), settings, _STEPS[name])
    if box is not None:
        x0 = np.clip(x0, *box)
        if (box[0] == box[1]).all():
            return _all_fixed(objective, constraints, x0)
    if name != "slsqp":
        return _solve(name, objective, x0, box, settings, callback)
    halts = lambda trial: callback is not None and _halts(callback, trial)
    result = slsqp.solve(objective, constraints, x0, box, settings, halts)
    if settings["disp"] and settings["iprint"] > 0:
        _display(result, warn=False)
    return result


def _all_fixed(objective: Objective, constraints: list[Any], x: np.ndarray) -> OptimizeResult:
    functions = Functions(constraints, x, (), objective.steps)
    success, ending = bool(functions.violation(functions.first_values) == 0), "."
    if constraints:
        ending = " at values that meet" if success else ", but those values do not meet"
        ending += " the constraints."
    result = OptimizeResult(x=x, fun=objective.value(x), success=success, njev=0, nhev=0)
    message = "All independent variables were fixed by bounds" + ending
    return OptimizeResult(result, message=message, nfev=objective.nfev)


def _method_name(method: Any, bounds: Any, constraints: Any) -> str:
    default = "slsqp" if constraints else "bfgs" if bounds is None else "l-bfgs-b"
    name = default if method is None else str(method).lower()
    if name not in _DEFAULTS:
        raise ValueError(
            f"Unknown solver {method}: `method` must be 'BFGS', 'L-BFGS-B' or 'SLSQP'."
        )
    if constraints and name != "slsqp":
        raise ValueError(f"Method {method} cannot take `constraints`. Use 'SLSQP'.")
    return name


def _settings(name: str, tol: float | None, given: dict[str, Any], size: int) -> dict[str, Any]:
    settings = dict(_DEFAULTS[name])
    if unknown := [key for key in given if key not in settings]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if tol is not None:
        settings |= {key: tol for key in ("gtol", "ftol") if key in settings}
    settings |= {key: value for key, value in given.items() if key in settings}
    if settings["maxiter"] is None:
        settings["maxiter"] = 200 * size
    if settings.get("maxls") is not None and settings["maxls"] <= 0:
        raise ValueError("maxls must be positive.")
    return settings


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Bounds):
        sides = [bounds.lb, bounds.ub]
    else:
        sides = [
            [open_ if end is None else np.asarray(end).item() for end in side]
            for side, open_ in zip(zip(*bounds, strict=True), (-np.inf, np.inf), strict=True)
        ]
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    except ValueError:
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`."
        ) from None
    if (lower > upper).any():
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    return lower, upper


def _method(name: str, settings: dict[str, Any]) -> methods.Method:
    if name == "l-bfgs-b":
        return methods.LBFGS(settings["maxcor"])
    if not 0 < settings["c1"] < settings["c2"] < 1:
        raise ValueError("'c1' and 'c2' do not satisfy '0 < c1 < c2 < 1'.")
    h0 = None if settings["hess_inv0"] is None else np.asarray(settings["hess_inv0"], float)
    if h0 is not None and not (np.allclose(h0, h0.T) and np.linalg.eigvalsh(h0)[0] > 0):
        raise ValueError("'hess_inv0' matrix isn't positive definite.")
    return methods.BFGS(search=StrongWolfe(settings["c1"], settings["c2"]), h0=h0)


def _solve(
    name: str,
    objective: Objective,
    x0: np.ndarray,
    box: tuple | None,
    settings: dict[str, Any],
    callback: Callable[..., Any] | None,
) -> OptimizeResult:
    pairs: collections.deque = collections.deque(maxlen=settings.get("maxcor", 0))
    path, nit, rejections, last = [x0.copy()], 0, 0, None
    for trial in driver.trials(objective, x0, _method(name, settings), box):
        before = last if trial.accepted else None
        rejections, last = 0 if trial.accepted else rejections + 1, trial
        if before is not None:
            nit += 1
            s, y = trial.x - before.x, np.nan_to_num(trial.gradient - before.gradient)
            pairs.extend([(s, y)] if s @ y > 0 else [])
            path.extend([trial.x.copy()] if settings.get("return_all") else [])
            if callback is not None and _halts(callback, trial):
                ending: Ending | None = _HALTED
                break
        if name == "bfgs":
            ending = _bfgs_ending(trial, before, nit, settings)
        else:
            ending = _lbfgsb_ending(trial, before, nit, objective.nfev, rejections, box, settings)
        if ending is not None:
            break
    assert ending is not None

    result = OptimizeResult(ending._asdict(), success=ending.status == 0, nit=nit)
    result.update(x=trial.x, fun=trial.value, jac=trial.gradient)
    result.update(nfev=objective.nfev, njev=objective.njev)
    if name == "bfgs":
        result["hess_inv"] = np.array(trial.run().curvature.matrix)
    elif box is not None and objective.differenced and (box[0] == box[1]).any():
        result["hess_inv"] = None
    else:
        stored = np.reshape(pairs, (-1, 2, x0.size))
        result["hess_inv"] = LbfgsInvHessProduct(stored[:, 0], stored[:, 1])
    if settings.get("return_all"):
        result["allvecs"] = path
    if settings.get("disp"):
        _display(result)
    return result


def _halts(callback: Callable[..., Any], trial: driver.Trial) -> bool:
    try:
        parameters = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in
        parameters = set()
    try:
        if parameters == {"intermediate_result"}:
            callback(intermediate_result=OptimizeResult(x=trial.x.copy(), fun=trial.value))
        else:
            callback(trial.x.copy())
    except StopIteration:
        return True
    return False


def _bfgs_ending(
    now: driver.Trial, before: driver.Trial | None, nit: int, settings: dict[str, Any]
) -> Ending | None:
    if now.status == Status.NONFINITE_START:
        return Ending(3, "NaN result encountered.")
    if nit >= settings["maxiter"]:
        return Ending(1, "Maximum number of iterations has been exceeded.")
    xrtol = settings["xrtol"]
    short = before and np.linalg.norm(now.x - before.x) <= xrtol * (xrtol + np.linalg.norm(now.x))
    if np.linalg.norm(now.gradient, settings["norm"]) <= settings["gtol"] or (xrtol and short):
        return Ending(0, "Optimization terminated successfully.")
    if now.status != Status.RUNNING:
        lead = "Desired error not necessarily achieved due to precision loss."
        return Ending(2, f"{lead} {now.status.message}")
    return None


def _lbfgsb_ending(
    now: driver.Trial,
    before: driver.Trial | None,
    nit: int,
    nfev: int,
    rejections: int,
    box: tuple | None,
    settings: dict[str, Any],
) -> Ending | None:
    if now.status in (Status.NONFINITE_START, Status.UNBOUNDED):
        return Ending(2, f"ABNORMAL: {now.status.message}")
    lower, upper = box or (-np.inf, np.inf)
    projected = np.where(lower == upper, 0, np.clip(now.gradient, now.x - upper, now.x - lower))
    if np.abs(projected).max() <= settings["gtol"]:
        return Ending(0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL")
    if before is not None:
        size = max(abs(before.value), abs(now.value), 1)
        if settings["ftol"] and before.value - now.value <= settings["ftol"] * size:
            return Ending(0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH")
    if nit >= settings["maxiter"]:
        return Ending(1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT")
    if nfev > settings["maxfun"]:
        return Ending(1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT")
    if now.status != Status.RUNNING:
        return Ending(2, f"ABNORMAL: {now.status.message}")
    if rejections >= (settings["maxls"] or np.inf):
        return Ending(2, "ABNORMAL: the line search used up its `maxls` trials.")
    return None


def _display(result: OptimizeResult, warn: bool = True) -> None:
    if result.success or not warn:
        print(result.message)
    else:
        warnings.warn(result.message, OptimizeWarning, 4)
    for label, value in (
        ("Current function value", f"{result.fun:f}"),
        ("Iterations", result.nit),
        ("Function evaluations", result.nfev),
        ("Gradient evaluations", result.njev),
    ):
        print(f"         {label}: {value}")
