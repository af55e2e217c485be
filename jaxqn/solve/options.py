"""Check the options of a call and turn them into a solver, before anything compiles."""

import dataclasses
import difflib
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.checks import check_choice, check_count
from jaxqn.curvature import lagrangian
from jaxqn.curvature.base import Curvature
from jaxqn.curvature.dense import Dense
from jaxqn.curvature.direct import Direct
from jaxqn.curvature.initial import FromHessian, prepare_h0
from jaxqn.curvature.limited import Compact, TwoLoop
from jaxqn.curvature.one_vector import OneVector
from jaxqn.data import intake, per_variable
from jaxqn.data.layout import Layout
from jaxqn.data.memory import MAX_BYTES
from jaxqn.execution.task import Schedule, Setup
from jaxqn.loop.state import Solver
from jaxqn.report.results import Result, State
from jaxqn.solve import constrained, methods, warm_starts
from jaxqn.solve.starts.points import Starts
from jaxqn.spaces import box, orthant, riemannian
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Limits
from jaxqn.steps.base import Step
from jaxqn.steps.interior_point.step import InteriorPoint
from jaxqn.steps.quasi_newton import QuasiNewton
from jaxqn.termination.base import NO_LIMIT, Termination
from jaxqn.termination.constrained.rule import KKT
from jaxqn.termination.examination.rule import Examination
from jaxqn.termination.gradient_test import GradientTest

# The default `maxiter`: SciPy's for BFGS, with room for a hard small fit and its L-BFGS-B's cap.
_ITERATIONS_A_VARIABLE, _MOST = 200, 15_000
_FEWEST_OF_A_FIT = 10_000  # Levenberg-Marquardt follows a curved valley in short steps


Pose = Callable[[Layout, Any], Any]  # traces the objective or a fit's model, given its data


class Call(NamedTuple):
    """A call that has been checked."""

    objective: Any
    setup: Setup
    x0: PyTree


def prepare(pose: Pose, x0: PyTree, args: Any, **settings: Any) -> Call:
    x0 = intake.start(x0)
    layout = Layout.of(x0)
    objective = pose(layout, args)
    settings = with_method(objective, settings)
    plain = all(type(value) in _PLAIN for value in settings.values())
    make = _build_once if plain else build
    setup = make(layout, objective.precision(layout), **settings)
    check_start(setup.solver, x0)
    return Call(objective, setup, x0)


def with_method(objective: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as they apply to this objective.

    Only its trace tells the shapes of any constraints. A fit has a default `method` of its own.
    """
    if settings.get("constraints") is not None:
        settings = settings | {"constraints": Limits.of(objective, settings["constraints"])}
        if settings["constraints"] is not None:
            return settings
    if settings.get("method") is not None or not hasattr(objective, "default_method"):
        return settings
    # Its curvature comes from the Jacobian, and not from an earlier run.
    return settings | {"method": objective.default_method, "warm_start": None}


def check_start(solver: Solver, x0: PyTree) -> None:
    if isinstance(solver.space, riemannian.Riemannian):
        riemannian.check_start(dataclasses.replace(solver.space, fixed=None), x0)


def build(
    layout: Layout,
    eps: float,
    *,
    method: methods.Method | Step | str | None = None,
    lower: Any = None,
    upper: Any = None,
    fixed: Any = None,
    manifold: PyTree = None,
    constraints: Limits | None = None,
    gtol: Any = None,
    maxiter: Any = None,
    maxfun: Any = None,
    history: bool | str = False,
    callback: Callable[..., Any] | None = None,
    warm_start: Result | State | None = None,
    lanes: int | None = None,
    starts: Any = None,
    **unknown: Any,
) -> Setup:
    """`method` may be a step that needs no further choices, as for a fit."""
    for name in unknown:
        raise TypeError(_unknown_option(name))
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function, but it is {callback!r:.60}.")
    if lanes is not None:
        check_count("lanes", lanes, least=1)
    if starts is not None and callback is not None:
        raise ValueError("`callback` follows one run. With `starts`, use `history` instead.")
    earlier = warm_starts.earlier_state(warm_start, layout)
    on_manifold, fixed = manifold is not None, per_variable.fixed_mask(layout, fixed)
    space: Space
    step: Any
    if constraints is not None:
        space, step = constrained.parts(
            layout, constraints, method, (lower, upper, fixed), manifold, earlier
        )
        fewest, eps = methods.Method.fewest_iterations, max(eps, constraints.form.eps)
        if isinstance(step.storage, lagrangian.Full):
            _check_matrix_size("`method` BFGS", layout)
    elif isinstance(method, Step):
        space = _space(layout, None, lower, upper, fixed, manifold)
        step, fewest = method, _FEWEST_OF_A_FIT
    else:
        chosen = methods.resolve(method, layout.size, on_manifold)
        space = _space(layout, chosen, lower, upper, fixed, manifold)
        step, fewest = _quasi_newton(chosen, space, layout), chosen.fewest_iterations
        if earlier is not None:
            step = warm_starts.continued(step, earlier, same_method=method is None)
        _check_fit(step.estimate, space, warm=earlier is not None)
    if maxiter is None:
        maxiter = min(max(_ITERATIONS_A_VARIABLE * layout.size, fewest), _MOST)
    maxiter = _limit("maxiter", maxiter, least=0)
    maxfun = _limit("maxfun", NO_LIMIT if maxfun is None else maxfun, least=1)
    gtol = None if gtol is None else _tolerance(gtol, layout)
    solver = Solver(
        step=step,
        space=space,
        termination=termination(step, layout, eps, gtol, maxiter, maxfun),
        layout=layout,
        history_length=_history_length(history, maxiter, layout),
        history_of_x=history == "x",
        callback=callback,
    )
    curvature = None if earlier is None else warm_starts.inherit(earlier, solver)
    starts = None if starts is None else Starts.of(starts, layout)
    return Setup(solver, curvature, Schedule(lanes), starts)


def _unknown_option(name: str) -> str:
    known = list(build.__kwdefaults__ or ())
    if similar := difflib.get_close_matches(name, known, 1):
        return f"There is no option `{name}`. Did you mean `{similar[0]}`?"
    return f"There is no option `{name}`. The solver's options are {', '.join(known)}."


def termination(
    step: Step, layout: Layout, eps: float, gtol: Any, maxiter: Any, maxfun: Any
) -> Termination:
    """The one place where `gtol` and constraints choose between the forms."""
    if isinstance(step, InteriorPoint):
        return KKT(maxiter, maxfun, eps, gtol, layout.eps)
    if gtol is None:
        return Examination(maxiter, maxfun, eps, layout.eps)
    return GradientTest(maxiter, maxfun, eps, gtol, restarts=not step.local)


# Checking the usual options takes a good share of a small solve, so the outcome is kept.
_PLAIN = {type(None), bool, int, float, str}
_build_once = functools.lru_cache(maxsize=32, typed=True)(build)


def _check_matrix_size(
    subject: str, layout: Layout, cure: str = "Use L-BFGS: method='lbfgs'"
) -> None:
    if (n := layout.size) * n * layout.dtype.itemsize > MAX_BYTES:
        raise ValueError(
            f"{subject} needs a matrix of {n:,} by {n:,} numbers, above the limit of "
            f"{MAX_BYTES >> 30} GiB. {cure}."
        )


def _quasi_newton(method: methods.Method, space: Space, layout: Layout) -> QuasiNewton:
    """The method as a step, with the choices that it leaves open made."""
    estimate = method.curvature(prepare_h0(method.h0, layout), layout.size)
    if method.dense:
        _check_matrix_size(f"`method` {type(method).__name__}", layout)
    if isinstance(estimate.h0, FromHessian):
        _check_matrix_size("`h0='hessian'`", layout, "Give a diagonal or a function instead")
    suited = "skip" if isinstance(estimate, OneVector) else method.search.safeguard
    if isinstance(space, riemannian.Riemannian):
        suited = "cautious" if suited == "skip" else suited
        if isinstance(estimate, Compact) and getattr(method, "form", None) is None:
            estimate = TwoLoop(estimate.h0, estimate.memory)
    safeguard = (method.safeguard or suited) if method.guarded else None
    return QuasiNewton(estimate, np.bool(not estimate.seeded), method.search, safeguard)


def _check_fit(curvature: Curvature, space: Space, warm: bool) -> None:
    if warm and isinstance(curvature, Direct) and curvature.formula is None:
        raise ValueError("Newton cannot take `warm_start`: it computes its curvature afresh.")
    if isinstance(curvature, OneVector) and not space.unconstrained:
        raise ValueError(
            "OneVectorBFGS cannot take bounds, `fixed` or a manifold: it relies on every step "
            "being along -H g. Use LBFGS."
        )
    if isinstance(space, riemannian.Riemannian) and (
        not isinstance(curvature, Dense | TwoLoop) or isinstance(curvature.h0, FromHessian)
    ):
        raise ValueError(
            "`method` cannot be carried between the tangent spaces of a `manifold`. Use BFGS or a "
            "relative in inverse form, or two-loop L-BFGS, with a line search and no h0='hessian'."
        )


def _space(
    layout: Layout,
    method: methods.Method | None,
    lower: Any,
    upper: Any,
    fixed: Any,
    manifold: PyTree,
) -> Space:
    if manifold is not None:
        if lower is not None or upper is not None or isinstance(method, methods.OWLQN):
            raise ValueError(
                "`manifold` cannot be combined with `lower`, `upper` or an L1 penalty. Bound the "
                "free parts by a change of variables instead."
            )
        return riemannian.product(layout, manifold, fixed)
    if isinstance(method, methods.OWLQN):
        l1 = orthant.weights(layout, method.l1)
        return orthant.Orthant(*box.bounds(layout, lower, upper), l1, fixed=fixed)
    if lower is None and upper is None and fixed is None:
        return Space()
    return box.Box(*box.bounds(layout, lower, upper), fixed=fixed)


def _tolerance(gtol: Any, layout: Layout) -> Any:
    _check_scalar("gtol", gtol, least=0)
    xp = jnp if is_traced(gtol) else np
    rounded = xp.asarray(gtol).astype(layout.dtype)
    if xp is np and float(rounded) > float(gtol):  # success must hold for the number as given
        return np.nextafter(rounded, layout.dtype.type(0))
    return rounded


def _limit(name: str, value: Any, least: int) -> Any:
    _check_scalar(name, value, least)
    if is_traced(value):
        return jnp.clip(value, 0, 2**30).astype(jnp.int32)
    if float(value) < NO_LIMIT and float(value) % 1:
        raise ValueError(f"`{name}` must be a whole number, but it is {value!r}.")
    return np.int32(min(float(value), NO_LIMIT))


def _check_scalar(name: str, value: Any, least: int) -> None:
    is_real = isinstance(value, numbers.Real) or (
        isinstance(value, jax.Array | np.ndarray) and value.shape == () and value.dtype.kind != "c"
    )
    if not is_real or not (is_traced(value) or float(value) >= least):
        raise ValueError(
            f"`{name}` must be None or one number from {least} up, but it is {value!r:.60}."
        )


def _history_length(history: Any, maxiter: Any, layout: Layout) -> int:
    check_choice("history", history, (False, True, "x", None))
    if not history:
        return 0
    if is_traced(maxiter):
        raise ValueError(
            "`history` has a slot for each iteration, so `maxiter` must be a Python number "
            "here, and not traced."
        )
    length = int(maxiter) + 1
    if length * (4 + layout.size * (history == "x")) * layout.dtype.itemsize > MAX_BYTES:
        raise ValueError(
            f"`history` of {length:,} iterations would pass the limit of {MAX_BYTES >> 30} GiB. "
            "Lower `maxiter`, or collect what you need with `callback`."
        )
    return length
