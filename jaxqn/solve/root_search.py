"""The search for a root: rounds of descent on a weighted sum of squares, each with a test after it.

An equation in small units would be lost in the rounding of the others. So each round weights the
equations by the sizes of their terms at its own start. New weights also move the local minima that
are no roots, and so often lead out of one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import is_positive, where
from jaxqn.execution.route import Route
from jaxqn.execution.task import Task
from jaxqn.linalg.products import max_norm
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.matrix_free import MatrixFree
from jaxqn.problem.residuals import Residuals
from jaxqn.solve import fit_phases
from jaxqn.status import Status
from jaxqn.steps.broyden import GoodBroyden
from jaxqn.termination import root_test
from jaxqn.termination.base import Extremes
from jaxqn.termination.deferred import Deferred

# From this many unknowns, a Jacobian and its factorisation cost more than Broyden's extra steps.
FEWEST_FOR_BROYDEN = 32
_ROUNDS = 6
# After one of these a descent can only be begun anew. Any other failure ends the search.
_STALLS = (Status.RUNNING, Status.CONVERGED, Status.PRECISION_LIMIT, Status.SEARCH_FAILED)
_ESCAPES = (Status.UNBOUNDED, Status.NONFINITE_REGION)


class _Search(NamedTuple):
    run: Run  # finished, with no curvature
    largest_x: Array
    rounds: Array
    found: Array

    @property
    def goes_on(self) -> Array:
        return (
            ~self.found & (self.rounds < _ROUNDS) & _is_among(self.run.status, _STALLS + _ESCAPES)
        )


def first_solver(residuals: Residuals, solver: Solver) -> Solver | None:
    """That of a quick first round, which finds most roots, if the problem has room for one."""
    if isinstance(residuals, MatrixFree) and not residuals.may_factorise:
        return None
    if solver.layout.size < FEWEST_FOR_BROYDEN:
        return fit_phases.first_solver(solver)
    termination = Deferred.of(solver.termination)
    return dataclasses.replace(solver, step=GoodBroyden(), termination=termination)


def find(route: Route, task: Task) -> Run:
    """The task's termination must end a descent at its first stall, and no sooner."""
    residuals, solver = task.objective, task.solver
    at: Callable = route.with_program if isinstance(residuals, MatrixFree) else route.with_jacobian
    search = route.call_for_host(_begun, solver, task.x)
    start = search.run.point.x

    def descended(search: _Search, by: Solver, residuals: Residuals, earlier: Any) -> Run:
        x = search.run.point.x
        observed = at(_weighted, residuals, x, search.rounds)
        weighted = dataclasses.replace(residuals, observed=observed)
        return route.solve(task._replace(objective=weighted, solver=by, earlier=earlier))

    def tested(search: _Search, run: Run, residuals: Residuals, thorough: bool) -> _Search:
        search, zeroed = route.call_for_host(_after, solver, search, run)
        x, eps = search.run.point.x, solver.eps
        values, noise = at(_with_rounding, residuals, x, eps)
        found = route.call_for_host(root_test.holds, values, noise)
        at_zeros = lambda: route.call_for_host(
            root_test.holds, *at(_with_rounding, residuals, zeroed, eps)
        )
        moves = route.when(~found & (zeroed != x).any(), at_zeros, found & False)
        found |= moves
        if thorough:
            given = residuals, solver, search, values, noise
            found = route.when(~found, lambda: route.with_program(_is_in_noise, *given), found)
        return route.call_for_host(_concluded, search, found, moves, zeroed)

    def next_round(search: _Search) -> _Search:
        search, earlier = route.call_for_host(_reopened, search, start)
        return tested(search, descended(search, solver, residuals, earlier), residuals, True)

    if (first := first_solver(residuals, solver)) is not None:
        plain = residuals.unpatched()
        search = tested(search, descended(search, first, plain, None), plain, False)
    return route.call_for_host(_ended, route.while_loop(lambda s: s.goes_on, next_round, search))


def _begun(solver: Solver, x: Array) -> _Search:
    run = Task(None, solver, x).start_with(None)._replace(curvature=None, work=None)
    # A start of zero tells nothing of a variable's size.
    largest = where(is_positive(jnp.abs(run.point.x)), jnp.abs(run.point.x), 1)
    return _Search(run, largest, jnp.int32(0), jnp.bool(False))


def _weighted(residuals: Residuals, x: Array, rounds: Array) -> Any:
    """The observations of a round. One in three leaves the equations in their own units."""
    sizes = where(is_positive(jnp.abs(x)), jnp.abs(x), 1)
    values, terms = residuals.term_sizes(x, sizes)
    scale = jnp.abs(values) + where(terms < jnp.inf, terms, 0)
    scale = where(rounds % 3 == 2, max_norm(values), scale)
    weight = where(is_positive(scale) & (scale < jnp.inf), 1 / scale, 1)
    return residuals.observed._replace(weight=weight.astype(x.dtype))


def _with_rounding(residuals: Residuals, x: Array, eps: Any) -> tuple[Array, Array]:
    values, terms = residuals.term_sizes(x, jnp.abs(x))
    return values, eps * terms


def _is_in_noise(
    residuals: Residuals, solver: Solver, search: _Search, values: Array, rounding: Array
) -> Array:
    x = search.run.point.x
    noise = root_test.measured_noise(residuals, solver.space, x, search.largest_x, solver.eps)
    return root_test.holds(values, jnp.fmax(rounding, noise))


def _after(solver: Solver, search: _Search, run: Run) -> tuple[_Search, Array]:
    """The search after a descent, and its point with zeros for the variables that tend to zero.

    Those would else never pass the test. Each round asks more of them before it tries that.
    """
    x, rounds = run.point.x, search.rounds + 1
    run = Run(run.point, None, run.nit, run.nfev, run.status, run.history, None)
    least = solver.eps ** (rounds.astype(x.dtype) / 3) * search.largest_x
    zeroed = solver.space.enter(where(jnp.abs(x) <= least, 0, x))[0]
    return search._replace(run=run, rounds=rounds), zeroed


def _concluded(search: _Search, found: Array, moves: Array, zeroed: Array) -> _Search:
    point = search.run.point._replace(x=where(moves, zeroed, search.run.point.x))
    found &= search.run.status != Status.INVALID_BOUNDS
    return search._replace(run=search.run._replace(point=point), found=found)


def _reopened(search: _Search, start: Array) -> tuple[_Search, Run]:
    """The search with the start of its next round, and the run that this goes on from."""
    run = search.run
    anew = _is_among(run.status, _ESCAPES) | (search.rounds % 3 == 2)
    run = run._replace(point=run.point._replace(x=where(anew, start, run.point.x)))
    tiny = jnp.full_like(start, jnp.finfo(start.dtype).tiny)
    status = where(search.goes_on, jnp.int32(Status.RUNNING), jnp.int32(Status.STOPPED))
    return search._replace(run=run), run._replace(status=status, notes=Extremes(tiny, tiny))


def _ended(search: _Search) -> Run:
    status = search.run.status
    status = where(_is_among(status, _STALLS), jnp.int32(Status.NOT_A_ROOT), status)
    return search.run._replace(status=where(search.found, jnp.int32(Status.CONVERGED), status))


def _is_among(status: Any, kinds: tuple[Status, ...]) -> Any:
    return sum(status == kind for kind in kinds) > 0
