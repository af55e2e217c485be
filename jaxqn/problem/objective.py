"""The user's objective as a function from one real vector to a value, gradient and aux."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, node
from jaxqn.problem.layout import Layout
from jaxqn.problem.tracing import Traced, trace

Jacobian = Callable[..., PyTree] | bool | None


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    aux: PyTree


@node
class Objective(Traced):
    """A traced program from a vector to `(value, gradient, aux)`, with its data."""

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        layout: Layout,
        args: Any,
        jac: Jacobian = None,
        has_aux: bool = False,
    ) -> "Objective":
        """Check and trace `fun`."""
        if not callable(fun):
            raise TypeError(f"`fun` must be a function `fun(x, *args)`, but it is {fun!r:.60}.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise TypeError(
                f"`jac` must be None (use jax.grad), True (`fun` returns the gradient too) or a "
                f"function, but it is {jac!r:.60}."
            )
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        inputs = layout, fun, as_args(args), jac or None, bool(has_aux)
        traced = trace(value_and_gradient, x, *inputs)
        return cls(traced.program, traced.constants, traced.arguments)

    @property
    def aux_shapes(self) -> PyTree:
        return self.program.outputs[2]

    def precision(self, layout: Layout) -> float:
        """The rounding unit of the problem: the coarser of its variables' and its value's."""
        return max(layout.eps, float(jnp.finfo(self.program.outputs[0].dtype).eps))

    def evaluate(self, x: Array) -> Point:
        value, gradient, aux = self(x)
        return Point(x, value.astype(x.dtype), gradient, aux)

    def gradient(self, x: Array) -> Array:
        return self(x)[1]

    def hessian(self, x: Array) -> Array:
        matrix = jax.jacfwd(self.gradient)(x)
        return (matrix + matrix.T) / 2


def as_args(args: Any) -> tuple:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def value_and_gradient(
    vector: Array,
    layout: Layout,
    fun: Callable[..., Any],
    args: tuple,
    jac: Jacobian,
    has_aux: bool,
) -> tuple[Array, Array, PyTree]:
    x = layout.unflatten(vector)
    if jac is None:
        differentiated = jax.value_and_grad(lambda x: _split(fun(x, *args), has_aux), has_aux=True)
        (value, aux), gradient = differentiated(x)
    elif callable(jac):
        (value, aux), gradient = _split(fun(x, *args), has_aux), jac(x, *args)
    else:
        output, gradient = _pair(fun(x, *args), "jac=True", "(value, gradient)")
        value, aux = _split(output, has_aux)
    if not layout.matches(gradient):
        raise ValueError(
            f"`jac` must give a gradient shaped like `x0` ({layout}), but it gave "
            f"{jax.tree.map(np.shape, gradient)}."
        )
    return value, layout.flatten(layout.conjugate(jax.tree.map(jnp.asarray, gradient))), aux


def _pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With `{option}`, `fun` must return a pair {form}.")
    return output[0], output[1]


def _split(output: Any, has_aux: bool) -> tuple[Array, PyTree]:
    value, aux = _pair(output, "has_aux=True", "(value, aux)") if has_aux else (output, None)
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(
            f"`fun` must return a real scalar, but it returned a {type(value).__name__}. To "
            "return more, set `has_aux=True` or `jac=True`."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(
            f"`fun` must return a real scalar, but it returned shape {value.shape}. Reduce it, "
            "with `jnp.sum` for example; to solve many problems, use `jax.vmap`."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "`fun` must return a real scalar, but it returned a complex one. Take `jnp.real` or "
            "`jnp.abs` of it."
        )
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float), aux
