"""Constraints in any of SciPy's three forms, as one function of a NumPy vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from jaxqn.problem import differences
from jaxqn.scipy.objective import Call

_FLOAT64 = float(np.finfo(float).eps)


class _Part(NamedTuple):
    fun: Call
    jac: Any  # a `Call`, the name of a scheme of differences, or None for the call's own
    lower: Any
    upper: Any


def listed(constraints: Any) -> list[Any]:
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        return [constraints] if constraints else []
    return [] if constraints is None else list(constraints)


class Functions:
    """`steps(x, eps)` gives the scheme and the steps for a Jacobian that is not given."""

    def __init__(self, given: list[Any], x: np.ndarray, box: tuple, steps: Callable) -> None:
        self._parts, self._box, self._steps = list(map(_part, given, range(len(given)))), box, steps
        first = [np.asarray(part.fun.widened(x)) for part in self._parts]
        self._eps = [_rounding_unit(values) for values in first]
        self.eps, self.sizes = max(self._eps, default=_FLOAT64), [values.size for values in first]
        self.first_values = np.concatenate([*map(np.ravel, first), [0.0]])
        pairs = list(zip(self._parts, self.sizes, strict=True))
        # The solver needs one constraint at least, so a last one without limits is added.
        self.lower = np.concatenate([*(np.broadcast_to(p.lower, k) for p, k in pairs), [-np.inf]])
        self.upper = np.concatenate([*(np.broadcast_to(p.upper, k) for p, k in pairs), [np.inf]])
        if (self.lower > self.upper).any():
            raise ValueError("A constraint's `ub` is less than its `lb`.")

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their Jacobian."""
        found = [self._of(part, eps, x) for part, eps in zip(self._parts, self._eps, strict=True)]
        values, rows = zip(*found, (np.zeros(1), np.zeros((1, x.size))), strict=True)
        return np.concatenate(values), np.vstack(rows)

    def violation(self, values: np.ndarray) -> float:
        """The sum, as SLSQP measures it."""
        return np.abs(values - np.clip(values, self.lower, self.upper)).sum()

    def as_slsqp_has_them(self, multipliers: np.ndarray) -> np.ndarray:
        """The equalities first, and then each constraint's lower limits and its upper ones."""
        equal, inequalities = self.lower == self.upper, []
        for at in np.split(np.arange(equal.size), np.cumsum(self.sizes, dtype=int)):
            for sign, limits in ((1, self.lower), (-1, self.upper)):
                inequalities.append(
                    np.maximum(sign * multipliers[at], 0)[np.isfinite(limits[at]) & ~equal[at]]
                )
        return np.concatenate([multipliers[equal], *inequalities])

    def _of(self, part: _Part, eps: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = lambda x: np.ravel(part.fun(x))
        values = flat(x).astype(float)
        if callable(part.jac):
            rows = part.jac.widened(x)
            rows = np.asarray(rows.toarray() if issparse(rows) else rows, float)
            return values, rows.reshape(values.size, x.size)
        steps = self._steps(x, eps)
        if part.jac is not None and eps == _FLOAT64:
            steps = part.jac, differences.default_step(part.jac, x, eps)
        return values, differences.gradient(lambda xs: map(flat, xs), x, values, *steps, *self._box)


def _rounding_unit(values: np.ndarray) -> float:
    return (
        max(float(np.finfo(values.dtype).eps), _FLOAT64) if values.dtype.kind == "f" else _FLOAT64
    )


def _part(given: Any, index: int) -> _Part:
    if isinstance(given, LinearConstraint):
        matrix = given.A.toarray() if issparse(given.A) else np.asarray(given.A)
        return _Part(Call(matrix.dot, ()), Call(lambda _: matrix, ()), given.lb, given.ub)
    if isinstance(given, NonlinearConstraint):
        jac = Call(given.jac, ()) if callable(given.jac) else given.jac
        return _Part(Call(given.fun, ()), jac, given.lb, given.ub)
    if not isinstance(given, dict):
        raise TypeError(
            "`constraints` must be dicts, `LinearConstraint`s or `NonlinearConstraint`s, but "
            f"number {index} is {given!r:.60}."
        )
    if "type" not in given:
        raise KeyError(f"Constraint {index} has no type defined.")
    if (kind := str(given["type"]).lower()) not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type '{given['type']}'. Use 'eq' or 'ineq'.")
    if "fun" not in given:
        raise ValueError(f"Constraint {index} has no function defined.")
    args = tuple(given.get("args", ()))
    jac = None if given.get("jac") is None else Call(given["jac"], args)
    return _Part(Call(given["fun"], args), jac, 0.0, 0.0 if kind == "eq" else np.inf)
