"""IPOPT with its L-BFGS, from casadi's wheel."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np


def solver(problem: dict[str, Any], **options: Any) -> Any:
    """For a `problem` in casadi's own expressions. The `options` are IPOPT's."""
    options |= {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes"}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return casadi.nlpsol("ipopt", "ipopt", problem, {"ipopt": options, **quiet})


def minimize(
    values: Callable, jacobian: Callable, x0: np.ndarray, bounds: tuple, limits: tuple
) -> tuple[np.ndarray, bool, int]:
    """x, success and the evaluations. `values(x)` gives the objective and then the constraints."""
    size, count, x = x0.size, len(values(x0)), casadi.MX.sym("x", x0.size)
    derivative = _Function(jacobian, [size, count], (count, size))
    function = _Function(values, [size], (count, 1), derivative)
    rows = function(x)
    solve = solver({"x": x, "f": rows[0], "g": rows[1:]})
    found = solve(x0=x0, **dict(zip(("lbx", "ubx", "lbg", "ubg"), bounds + limits, strict=True)))
    return found["x"].full().ravel(), solve.stats()["success"], solve.stats()["n_call_nlp_f"]


class _Function(casadi.Callback):
    """A Python function of its first input."""

    def __init__(self, function: Callable, sizes: list, shape: tuple, jacobian: Any = None) -> None:
        super().__init__()
        self._function, self._sizes, self._shape, self._jacobian = function, sizes, shape, jacobian
        self.construct("function", {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._sizes[index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._shape)

    def eval(self, inputs: list) -> list:
        return [np.asarray(self._function(inputs[0].full().ravel()))]

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inputs: list, outputs: list, options: dict) -> Any:
        given = self._jacobian.mx_in()
        return casadi.Function(name, given, [self._jacobian(*given)], inputs, outputs, options)
