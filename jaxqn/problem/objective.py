"""The user's objective as a function from one real vector to a value, gradient and aux."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays import varying
from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree, node
from jaxqn.checks import check_function
from jaxqn.data.layout import Layout
from jaxqn.tracing import autodiff_modes, collectives
from jaxqn.tracing.programs import Traced
from jaxqn.tracing.trace import Source, trace_with_args

Jacobian = Callable[..., PyTree] | bool | None


class Constraints(NamedTuple):
    """All constraints at one point. The step fills in the last two fields."""

    values: Array
    jacobian: Array  # with a row for each
    multipliers: Array  # the gradient is their combination of the rows, at a solution
    units: Array  # in which the step weighs their violations

    @classmethod
    def of(cls, values: Array, jacobian: Array) -> "Constraints":
        return cls(values, jacobian, jnp.zeros_like(values), jnp.ones_like(values))


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    aux: PyTree
    constraints: Any = None  # `Constraints`, if the problem has any


@node
class Objective(Traced):
    """A traced program from a vector to `(value, gradient, aux)`, with its data."""

    # A second program, for the values of any constraints and their Jacobian.
    constraints: Traced | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        layout: Layout,
        args: Any,
        jac: Jacobian = None,
        has_aux: bool = False,
        source: Source | None = None,
    ) -> "Objective":
        """Check and trace `fun`. If it only wraps the user's function, that is the `source`."""
        check_function(fun, "fun", "fun(x, *args)")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise TypeError(
                f"`jac` must be None (use jax.grad), True (`fun` returns the gradient too) or a "
                f"function, but it is {jac!r:.60}."
            )
        function = user_function(fun, jac, has_aux)
        derive = with_gradient if jac is None or jac is False else with_given_gradient
        traced = trace_with_args(function, layout, args, derive, source or Source("fun", fun))
        return cls(traced.program, traced.data)

    def __call__(self, x: Array) -> PyTree:
        value, gradient, aux = Traced.__call__(self, x)
        if axes := self.program.coupling.untyped:
            # With no types to go by, JAX differentiates the sum of all members' values.
            gradient = jax.lax.pmean(gradient, varying.ordered(axes))
            value = where(collectives.agree(value, axes), value, jnp.nan)
        return value, gradient, aux

    @property
    def aux_shapes(self) -> PyTree:
        return self.program.outputs[2]

    def evaluate(self, x: Array) -> Point:
        """As cheaply as possible, for a descent."""
        return self.point(x)

    def point(self, x: Array) -> Point:
        """In a form that can itself be differentiated."""
        value, gradient, aux = self(x)
        return Point(x, value.astype(x.dtype), gradient, aux)

    def value(self, x: Array) -> Array:
        """The value alone, which is differentiated by the function's own rules."""
        return self.plain(x)[0]

    def gradient(self, x: Array) -> Array:
        return self(collectives.as_one(x, self.program.coupling.untyped))[1]

    def hessian(self, x: Array) -> Array:
        x = varying.widened_like(x, self.program.x_type)
        ways = (lambda mode=mode: mode(self.gradient)(x) for mode in (jax.jacfwd, jax.jacrev))
        matrix = autodiff_modes.first_allowed(*ways)
        return (matrix + matrix.T) / 2


def user_function(fun: Callable[..., Any], jac: Jacobian, has_aux: bool) -> Callable[..., tuple]:
    """A function for `(value, aux)` and, if the user gives it, the gradient as a third."""

    def outputs(x: PyTree, *args: Any) -> tuple:
        if jac is None or jac is False:
            return _split(fun(x, *args), has_aux)
        if callable(jac):
            output, gradient = fun(x, *args), jac(x, *args)
        else:
            output, gradient = _pair(fun(x, *args), "jac=True", "(value, gradient)")
        return *_split(output, has_aux), gradient

    return outputs


def with_gradient(function: Callable[[PyTree], tuple], layout: Layout, vector: Array) -> tuple:
    """`(value, gradient, aux)` at a vector, by autodiff."""
    (value, aux), gradient = jax.value_and_grad(function, has_aux=True)(layout.unflatten(vector))
    return value, layout.flatten(layout.conjugate(gradient)), aux


def with_given_gradient(
    function: Callable[[PyTree], tuple], layout: Layout, vector: Array
) -> tuple:
    value, aux, gradient = function(layout.unflatten(vector))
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
