"""One line search on its own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control, trees
from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.execution import opaque
from jaxqn.execution.contexts import in_any_context
from jaxqn.linalg.products import dot
from jaxqn.problem.objective import Jacobian, Objective, Point
from jaxqn.search.base import Search, Trial, check_search, relative_length, value_noise
from jaxqn.search.wolfe import StrongWolfe
from jaxqn.spaces.base import Ray, Space
from jaxqn.status import Status, first_of


class LineSearchResult(NamedTuple):
    """Where a line search ended. After a failure that is its start, with `step` 0.

    >>> print(jaxqn.line_search(lambda x: x**2, 1.0, 1.0).success)  # uphill
    False
    """

    step: Array  #: The multiple of the direction.
    x: PyTree  #: The point that it leads to.
    fun: Array  #: The value there.
    jac: PyTree  #: The gradient there, shaped like `x`.
    success: Array  #: Whether the step meets the search's conditions.
    status: Array  #: The number of a `Status`.
    nfev: Array  #: The number of evaluations, of which the start is one.
    aux: PyTree  #: What the function returned beside its value, under `has_aux`.


@in_any_context()
def line_search(
    fun: Callable[..., Any],
    x: PyTree,
    direction: PyTree,
    args: Any = (),
    *,
    search: Search | None = None,
    jac: Jacobian = None,
    has_aux: bool = False,
) -> LineSearchResult:
    """Find a step t for which `x + t * direction` satisfies `search`, trying t = 1 first.

    `search` is `StrongWolfe()` by default. The other arguments are those of `minimize`.

    >>> found = jaxqn.line_search(lambda x: (x - 2) ** 2, 0.0, 8.0)
    >>> print(found.success, found.step.round(3), found.x.round(3))
    True 0.25 2.0
    """
    search = StrongWolfe() if search is None else search
    check_search(search)
    if search.steers:
        raise ValueError(
            "`search` must be a line search. A trust region picks its own directions, so give it "
            "to a method instead."
        )
    x, direction = intake.start(x, "x"), intake.start(direction, "direction")
    layout = Layout.of(x, "x")
    if not layout.matches(direction):
        raise ValueError(f"`direction` must be shaped like `x` ({layout}).")
    objective = Objective.of(fun, layout, args, jac, has_aux)
    return objective.jit(_line_search, layout, search)(x, direction)


class _Progress(NamedTuple):
    point: Point
    step: Array
    search: Any
    nfev: Array
    status: Array


def _line_search(
    objective: Objective, layout: Layout, search: Search, x: PyTree, direction: PyTree
) -> LineSearchResult:
    run = functools.partial(_search, layout, search)
    end = opaque.call(run, objective, layout.flatten(x), layout.flatten(direction))
    objective.expose_errors(end.point.x)
    return LineSearchResult(
        step=end.step,
        x=layout.unflatten(end.point.x),
        fun=end.point.value,
        jac=layout.conjugate(layout.unflatten(end.point.gradient)),
        success=end.status == Status.CONVERGED,
        status=end.status,
        nfev=end.nfev,
        aux=end.point.aux,
    )


def _search(
    layout: Layout, search: Search, objective: Objective, x: Array, direction: Array
) -> _Progress:
    space, eps = Space(), objective.precision(layout)
    resolution = eps / relative_length(direction, jnp.abs(x))

    def take_trial(now: _Progress) -> _Progress:
        first, step, origin = now.nfev == 0, now.search.step, now.point
        new = objective.evaluate(where(first, x, layout.round(x + step * direction)))
        origin = select(first, new, origin)
        ray = Ray(direction, dot(origin.gradient, direction))
        secant = space.secant(origin, new, ray, step)
        noise = value_noise(origin.value, new.value, eps)
        trial = Trial.measure(new.value - origin.value, secant, ray.slope, noise, resolution)
        state, good, failed = search.judge(now.search, trial)
        found = ~first & good & search.satisfied(trial)
        uphill = (ray.slope >= 0) & (not search.local)
        stop = objective.fails_a_check(new.x)
        status = first_of(
            (stop, Status.STOPPED),
            (~(jnp.isfinite(origin.value) & jnp.isfinite(ray.slope)), Status.NONFINITE_START),
            (found, Status.CONVERGED),
            (uphill | (~first & (good | failed)), Status.SEARCH_FAILED),
        )
        point, state = select(found | stop, new, origin), select(first, now.search, state)
        return _Progress(point, where(found, step, 0), state, now.nfev + 1, status)

    zero = jnp.zeros((), x.dtype)
    blank = Point(x, zero, jnp.zeros_like(x), trees.zeros(objective.aux_shapes))
    start = _Progress(blank, zero, search.begin(x.dtype), jnp.int32(0), jnp.int32(Status.RUNNING))
    return control.while_loop(lambda now: now.status == Status.RUNNING, take_trial, start)
