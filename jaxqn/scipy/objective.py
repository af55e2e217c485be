"""An objective as SciPy sees one: any Python function of a NumPy vector."""

import contextlib
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.data.layout import Layout
from jaxqn.linalg.products import unrounded_products
from jaxqn.problem import differences
from jaxqn.problem import objective as problem
from jaxqn.tracing.indices import TooShort
from jaxqn.tracing.trace import Source

_FLOAT32, _FLOAT64 = float(np.finfo(np.float32).eps), float(np.finfo(float).eps)
_SAME_VALUE = 1e-5  # relative, between the function and its trace


@dataclasses.dataclass
class Call:
    """`fun` with its arguments, in a form that can be sent to worker processes."""

    fun: Callable[..., Any]
    args: tuple
    uses_jax: bool = False
    wide: bool = False  # JAX is told to use float64 for it
    count: int = 0  # of the calls by `widened`

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        with jax.enable_x64(self.wide or jax.enable_x64.value), unrounded_products():
            yield

    def __call__(self, x: np.ndarray) -> Any:
        with self.precision():
            return self.fun(x.copy(), *self.args)

    def widened(self, x: np.ndarray) -> Any:
        """The call, in float64 from now on if it turns out to use JAX and to allow that."""
        self.count += 1
        output = self(x)
        if self.uses_jax or not any(isinstance(v, jax.Array) for v in jax.tree.leaves(output)):
            return output
        self.uses_jax = self.wide = True
        if jax.enable_x64.value:
            return output
        try:
            return self.widened(x)
        except Exception:  # it has just worked in float32, so it is a model that needs that
            self.wide = False
            return output


class Objective:
    """Gives the value and gradient at a point, and counts the calls."""

    def __init__(
        self, fun: Callable, args: tuple, jac: Any, box: tuple, options: dict[str, Any], step: float
    ) -> None:
        self.fun = Call(fun, args)
        self.jac = Call(jac, args) if callable(jac) else None
        self.paired = jac is True
        self.scheme = jac if isinstance(jac, str) and jac in differences.SCHEMES else None
        self.box, self.options, self.default_step = box, options, step
        self.autodiff: Callable[[np.ndarray], Any] | None = None
        self.eps = _FLOAT64  # the rounding unit of the values, known after the first
        self.nfev = self.njev = 0

    @property
    def differenced(self) -> bool:
        return not (self.paired or self.jac or self.autodiff)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        first = self.nfev == 0
        output = self._call(self.fun, x)
        raw = output[0] if self.paired else output
        value = _scalar(raw)
        if first and jnp.issubdtype(dtype := np.asarray(raw).dtype, jnp.floating):
            self.eps = max(float(jnp.finfo(dtype).eps), _FLOAT64)
        if first and self.fun.uses_jax and self.differenced and self.scheme is None:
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

    def _call(self, call: Call, x: np.ndarray) -> Any:
        before, output = call.count, call.widened(x)
        self.nfev += (call is self.fun) * (call.count - before)
        return output

    def _traced(self, x: np.ndarray) -> Callable[[np.ndarray], Any] | None:
        """The compiled value and gradient, if JAX can differentiate the function."""
        self.nfev += 1
        scalar = lambda x: jnp.reshape(self.fun.fun(x, *self.fun.args), ())
        try:
            with self.fun.precision():
                source = Source("fun", self.fun.fun)
                evaluate = problem.Objective.of(scalar, Layout.of(x), (), source=source).jit(
                    _evaluate
                )
                evaluate(x.copy())
        except TooShort:
            raise
        except Exception:  # it is a function of NumPy vectors, and owes nothing to a tracer
            return None
        return evaluate

    def _by_autodiff(self, x: np.ndarray, value: float) -> Any:
        assert self.autodiff is not None
        with self.fun.precision():
            traced, gradient = self.autodiff(x.copy())
        # If the trace no longer gives the function's value, the function has a state of its own.
        rtol = max(_SAME_VALUE, self.eps**0.5)
        stale = not np.isclose(float(traced), value, rtol=rtol, atol=1e-8, equal_nan=True)
        # Autodiff gives NaN at such points as the tip of a norm, where differences are sound.
        undefined = np.isfinite(value) and not np.isfinite(gradient).all()
        return None if stale or undefined else gradient

    def _by_differences(self, x: np.ndarray, value: float) -> np.ndarray:
        seen = [value]

        def values(points: Iterable[np.ndarray]) -> list[Any]:
            seen.extend(found := self._values(points))
            return found

        gradient = differences.gradient(values, x, value, *self.steps(x, self.eps), *self.box)
        # Python's `float` hides a float32 result, but not its lack of further digits.
        chosen = self.options["eps"] is not None or self.options["finite_diff_rel_step"] is not None
        if self.eps == _FLOAT64 and self.scheme != "cs" and not chosen and _all_float32(seen):
            steps = self.steps(x, _FLOAT32)
            return differences.gradient(self._values, x, value, *steps, *self.box)
        return gradient

    def steps(self, x: np.ndarray, eps: float) -> tuple[str, np.ndarray]:
        """The scheme and its steps, for values with the rounding unit `eps`."""
        absolute, relative = self.options["eps"], self.options["finite_diff_rel_step"]
        if self.scheme is not None:
            return self.scheme, differences.default_step(self.scheme, x, eps, relative)
        if absolute is None and eps > _FLOAT64:  # one-sided ones would keep only 3 digits
            return "3-point", differences.default_step("3-point", x, eps, relative)
        absolute = self.default_step if absolute is None else absolute
        fallback = differences.default_step("2-point", x, eps, relative)
        return "2-point", np.where(x + absolute == x, fallback, absolute)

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


def _evaluate(objective: problem.Objective, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return objective(x)[:2]


def _all_float32(values: list[float]) -> bool:
    array = np.array(values)
    with np.errstate(over="ignore"):
        return bool(np.isfinite(array).all() and (array.astype(np.float32) == array).all())


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return float(np.asarray(value).item())
