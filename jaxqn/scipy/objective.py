"""An objective as SciPy sees one: any Python function of a NumPy vector."""

import contextlib
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.problem import differences


@dataclasses.dataclass
class _Call:
    """`fun` with its arguments, in a form that can be sent to worker processes."""

    fun: Callable[..., Any]
    args: tuple
    wide: bool = False  # it computes with JAX, which must be told to use float64

    def __call__(self, x: np.ndarray) -> Any:
        with jax.enable_x64(True) if self.wide else contextlib.nullcontext():
            return self.fun(x.copy(), *self.args)


class Objective:
    """Gives the value and gradient at a point, and counts the calls."""

    def __init__(
        self, fun: Callable, args: tuple, jac: Any, box: tuple, options: dict[str, Any]
    ) -> None:
        self.fun = _Call(fun, args)
        self.jac = _Call(jac, args) if callable(jac) else None
        self.paired = jac is True
        self.scheme = jac if isinstance(jac, str) and jac in differences.SCHEMES else None
        self.box, self.options = box, options
        self.autodiff: Callable[[np.ndarray], Any] | None = None
        self.nfev = self.njev = 0

    @property
    def differenced(self) -> bool:
        return not (self.paired or self.jac or self.autodiff)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        first = self.nfev == 0
        output = self._call(self.fun, x)
        value = _scalar(output[0] if self.paired else output)
        if first and self.fun.wide and self.differenced and self.scheme is None:
            self.autodiff = self._traced(x)
        self.njev += 1
        if self.paired:
            gradient = output[1]
        elif self.jac:
            gradient = self._call(self.jac, x)
        else:
            gradient = self._by_autodiff(x, value) if self.autodiff else None
            gradient = self._by_differences(x, value) if gradient is None else gradient
        if np.size(gradient) != x.size:
            raise ValueError(f"`jac` gave shape {np.shape(gradient)}, but `x0` has {x.shape}.")
        return value, np.array(gradient, float).reshape(x.shape)

    def value(self, x: np.ndarray) -> float:
        output = self._call(self.fun, x)
        return _scalar(output[0] if self.paired else output)

    def _call(self, call: _Call, x: np.ndarray) -> Any:
        self.nfev += call is self.fun
        output = call(x)
        if not call.wide and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output)):
            call.wide = True
            if not jax.enable_x64.value:
                return self._call(call, x)
        return output

    def _traced(self, x: np.ndarray) -> Callable[[np.ndarray], Any] | None:
        """The compiled value and gradient, if the function can be traced."""
        self.nfev += 1
        scalar = lambda x: jnp.reshape(self.fun.fun(x, *self.fun.args), ())
        try:
            with jax.enable_x64(True):
                return jax.jit(jax.value_and_grad(scalar)).lower(x).compile()
        except (TypeError, ValueError, IndexError):  # what NumPy and JAX raise about tracers
            return None

    def _by_autodiff(self, x: np.ndarray, value: float) -> Any:
        assert self.autodiff is not None
        with jax.enable_x64(True):
            traced, gradient = self.autodiff(x)
        # If the trace no longer gives the function's value, the function has a state of its own.
        stale = not np.isclose(float(traced), value, rtol=1e-5, atol=1e-8, equal_nan=True)
        return None if stale else gradient

    def _by_differences(self, x: np.ndarray, value: float) -> np.ndarray:
        scheme = self.scheme or "2-point"
        step = differences.default_step(scheme, x, self.options["finite_diff_rel_step"])
        if self.scheme is None:
            step = np.where(x + self.options["eps"] == x, step, self.options["eps"])
        return differences.gradient(self._values, x, value, scheme, step, *self.box)

    def _values(self, points: Iterable[np.ndarray]) -> list[Any]:
        workers = self.options["workers"]
        if callable(workers) or workers in (None, 1):
            outputs = list((workers if callable(workers) else map)(self.fun, points))
        else:
            # JAX runs threads, so a forked worker could deadlock.
            with multiprocessing.get_context("spawn").Pool(
                None if workers < 0 else workers
            ) as pool:
                outputs = pool.map(self.fun, points)
        self.nfev += len(outputs)
        return [np.asarray(output).item() for output in outputs]


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return float(np.asarray(value).item())
