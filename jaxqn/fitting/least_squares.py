"""`least_squares`: check the call, then hand over. Every single fit is solved from here."""

from collections.abc import Callable
from typing import Any

from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake, labels
from jaxqn.data.layout import Layout
from jaxqn.execution import python_loop
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.debugging import nans_located
from jaxqn.fitting import scipy_hints, sizes, solving
from jaxqn.fitting.choices import Choices, choices_of, settled
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.problem import Problem
from jaxqn.inference import sandwich
from jaxqn.problem.constraints import constrained
from jaxqn.solve import options as solve_options
from jaxqn.solve import warm_starts
from jaxqn.solve.minimize import is_eager


@labels.with_named_start("x0")
def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    loss: str = "linear",
    f_scale: Any = 1.0,
    *,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    **options: Any,
) -> Fit:
    """Minimise the sum of the squares of `residual(x, *args)`, and give x's error bars.

    It works under `jit`, `vmap` and `grad`. Beyond 256 unknowns it forms no Jacobian, and needs no
    sparsity pattern. Beyond 1,024 it gives error bars only if you pass `errors="classical"`.

    Args:
        residual: Returns any pytree of real or complex arrays, which may have fewer entries than
            x. The entries of a dict are data sets, each with a χ² of its own.
        x0: The start: any real pytree. A plain list of numbers becomes an array.
        absolute_sigma: Whether the residuals are already divided by their standard deviations.
            If not, their common one is estimated from them.
        nan_policy: "omit" leaves out the residuals that are NaN at the start.
        args, loss, f_scale: As in `curve_fit`, but for the Poisson loss.
        **options: As in `curve_fit`.

    >>> points = jnp.array([[3.1, 2.0], [1.0, 3.9], [-1.0, 2.1], [1.1, 0.0], [2.4, 3.4]])
    >>> off_circle = lambda c: jnp.linalg.norm(points - c["centre"], axis=1) - c["radius"]
    >>> fit = jaxqn.least_squares(off_circle, {"centre": jnp.ones(2), "radius": 1})
    >>> print(f"{fit.x['radius']:.2f} +- {fit.standard_errors['radius']:.2f}")
    2.00 +- 0.03
    """
    scipy_hints.check_keywords("least_squares", options)
    if loss == "poisson":
        raise ValueError("`loss='poisson'` needs the model and the counts apart. Use `curve_fit`.")
    choices = choices_of(loss, absolute_sigma, nan_policy, options.pop("errors", sizes.BY_SIZE))
    return _of_residuals(residual, parameters(x0, "x0"), args, f_scale, choices, options)


@in_any_context()
def _of_residuals(
    residual: Callable, x0: PyTree, args: Any, f_scale: Any, choices: Choices, options: dict
) -> Fit:
    pose = lambda x0, choices: Problem.of_residuals(residual, x0, args, f_scale, choices)
    return solve(residual, pose, intake.start(x0), args, choices, options)


def solve(
    function: Callable,
    pose: Callable[[PyTree, Choices], Problem],
    p0: PyTree,
    args: Any,
    choices: Choices,
    options: dict,
) -> Fit:
    """The fit of the problem that `pose` makes of the user's `function`."""
    choices, options = settled(choices, options)
    progress = options.pop("progress", False)
    sandwich.check_wanted(choices.errors, groups := options.pop("groups", None))
    problem = pose(p0, choices).in_clusters(sandwich.numbered(groups))
    problem = constrained(problem, options.get("constraints"), Layout.of(p0), args)
    warm_starts.earlier_state(options["warm_start"], Layout.of(p0))
    _, setup, p0 = call = solve_options.prepare(lambda *_: problem, p0, (), **options)
    with nans_located(problem, setup.solver, p0):
        if is_eager(call, progress):
            with python_loop.driver(problem, setup.solver, call, progress) as driver:
                return solving.driven(driver, problem, setup, p0)
        if setup.solver.callback is not None:
            problem = problem.owned_by(function)
        return problem.jit(solving.whole)(setup, p0)


def parameters(p0: PyTree, name: str = "p0") -> PyTree:
    return intake.as_array(p0, name) if intake.is_number_list(p0) else p0
