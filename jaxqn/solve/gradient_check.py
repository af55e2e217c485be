"""Checking a hand-written gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.trees import PyTree, transfers_on_purpose
from jaxqn.checks import check_choice
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.data.readings import with_args
from jaxqn.problem import differences
from jaxqn.problem.objective import user_function, with_given_gradient


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """The verdict of `check_gradient` and its worst entry. It is true if the gradient is right.

    >>> bool(jaxqn.check_gradient(jnp.sin, 1.0, jac=jnp.cos))
    True
    """

    ok: bool  #: Whether all entries agree.
    worst: str  #: The name of the entry that agrees least.
    given: float  #: Its value in the gradient that was checked.
    expected: float  #: Its value in the reference.
    error: float  #: Their relative difference.
    against: str  #: What the reference is.

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return (
            f"The gradient {'agrees' if self.ok else 'disagrees'} with {self.against}. The worst "
            f"entry is {self.worst}: {self.given:.6g}, against {self.expected:.6g}."
        )


@transfers_on_purpose
def check_gradient(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    jac: Callable[..., PyTree] | bool,
    has_aux: bool = False,
    against: str | None = None,
    rtol: float | None = None,
) -> GradientCheck:
    """Compare `jac`, as `minimize` would use it, with an independent gradient at `x`.

    `against` is "autodiff" or "differences". None takes autodiff if JAX can differentiate `fun`.
    `rtol` is the tolerance on each entry; None suits the precision. Choose an `x` that is not a
    minimum, and where no term of the gradient happens to vanish.

    >>> fun, wrong = lambda x: jnp.sum(x**3), lambda x: jnp.array([3, 2]) * x**2
    >>> jaxqn.check_gradient(fun, jnp.array([1.0, 2.0]), jac=wrong)
    The gradient disagrees with autodiff. The worst entry is x[1]: 8, against 12.
    """
    check_choice("against", against, (None, "autodiff", "differences"))
    if not (jac is True or callable(jac)):
        raise TypeError(f"`jac` must be True or a function, but it is {jac!r:.60}.")
    x = intake.start(x, "x")
    check = lambda reading: _check(fun, x, reading.args, jac, has_aux, against, rtol)
    return with_args(check, args, "fun")


def _check(
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple,
    jac: Any,
    has_aux: bool,
    against: str | None,
    rtol: float | None,
) -> GradientCheck:
    layout, outputs = Layout.of(x, "x"), user_function(fun, jac, has_aux)
    vector = layout.flatten(x)
    value, given, _ = with_given_gradient(lambda x: outputs(x, *args), layout, vector)

    def only_value(vector: Any) -> Any:
        output = fun(layout.unflatten(vector), *args)
        output = output[0] if jac is True else output
        return output[0] if has_aux else output

    expected, noise = None, np.zeros(layout.size)
    if against != "differences":
        try:
            expected, against = np.asarray(jax.grad(only_value)(vector)), "autodiff"
        except (TypeError, ValueError, NotImplementedError):
            if against == "autodiff":
                raise
    if expected is None:
        point, against = np.asarray(vector), "differences"
        values = lambda points: [float(only_value(jax.numpy.asarray(p))) for p in points]
        step = np.where(point == 0, 1, np.abs(point)) * np.asarray(
            layout.eps ** (1 / 3), point.dtype
        )
        expected, rougher = (
            differences.gradient(values, point, float(value), "3-point", h)
            for h in (step, 2 * step)
        )
        noise = np.abs(expected - rougher) + 4 * layout.eps * abs(float(value)) / step

    # An entry that is zero but for rounding is judged against the largest.
    noise = noise + 100 * layout.eps * np.abs(expected).max()
    size = np.maximum(np.maximum(np.abs(expected), np.abs(given)), np.finfo(layout.dtype).tiny)
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(np.maximum(np.abs(given - expected) - noise, 0) / size, nan=np.inf)
    at = int(np.argmax(errors))
    ok = bool(errors[at] <= (layout.eps ** (1 / 3) if rtol is None else rtol))
    entries = float(given[at]), float(expected[at]), float(errors[at])
    return GradientCheck(ok, layout.entry(at), *entries, str(against))
