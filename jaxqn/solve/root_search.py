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

from jaxqn.arrays.ops import is_positive, select, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.execution.route import Route
from jaxqn.execution.task import Task
from jaxqn.linalg.products import max_norm, norm
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.matrix_free import MatrixFree
from jaxqn.problem.residuals import Residuals
from jaxqn.solve import fit_phases
from jaxqn.status import CUT_SHORT, Status, is_among
from jaxqn.steps.broyden import GoodBroyden
from jaxqn.termination import root_test
from jaxqn.termination.base import Extremes
from jaxqn.termination.deferred import Deferred

# From this many unknowns, a Jacobian and its factorisation cost more than Broyden's extra steps.
FEWEST_FOR_BROYDEN = 32
_ROUNDS, _ANEW = 6, 3  # in all, and up to each new beginning
_SCATTER = 0.1  # of each variable: how far from the start a round begins anew
_FINAL = *CUT_SHORT, Status.INVALID_BOUNDS


class _Search(NamedTuple):
    run: Run  # of the last round, finished and with no curvature
    start: Array
    nearest: Array  # the root, or the end of a round with the least residuals
    distance: Array  # the norm of those
    rounds: Array
    found: Array

    @property
    def sizes(self) -> Array:
        return _sizes(self.start)

    @property
    def goes_on(self) -> Array:
        has_begun = (self.rounds == 0) | (self.distance < jnp.inf)
        return (
            ~self.found & has_begun & (self.rounds < _ROUNDS) & ~is_among(self.run.status, _FINAL)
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
    call, eps = route.call_for_host, solver.eps

    def descended(search: _Search, by: Solver, residuals: Residuals, earlier: Run | None) -> Run:
        x = search.start if earlier is None else earlier.point.x
        weighted = dataclasses.replace(
            residuals, observed=at(_weighted, residuals, x, search.rounds)
        )
        return route.solve(task._replace(objective=weighted, solver=by, earlier=earlier))

    def tested(search: _Search, run: Run, residuals: Residuals, thorough: bool) -> _Search:
        x, zeroed = run.point.x, call(_zeroed, solver, search, run.point.x)
        values, noise = at(_with_rounding, residuals, x, eps)
        found = call(root_test.holds, values, noise)
        at_zeros = lambda: call(root_test.holds, *at(_with_rounding, residuals, zeroed, eps))
        moves = route.when(~found & (zeroed != x).any(), at_zeros, found & False)
        found |= moves
        if thorough:
            given = residuals, solver, x, search.start, values, noise
            found = route.when(~found, lambda: route.with_program(_is_in_noise, *given), found)
        return call(_after, search, run, values, found, moves, zeroed)

    def next_round(search: _Search) -> _Search:
        run = descended(search, solver, residuals, call(_reopened, solver, search))
        return tested(search, run, residuals, thorough=True)

    search, plain = call(_begun, solver, task.x), residuals.unpatched()
    if (first := first_solver(residuals, solver)) is not None:
        search = tested(search, descended(search, first, plain, None), plain, thorough=False)
    search = route.while_loop(lambda search: search.goes_on, next_round, search)
    points = call(root_test.way_back, search.nearest, search.start)
    return call(_ended, search, [at(_with_terms, plain, x) for x in points])


def _sizes(x: Array) -> Array:
    """A zero tells nothing of a variable's size."""
    return where(is_positive(jnp.abs(x)), jnp.abs(x), 1)


def _begun(solver: Solver, x: Array) -> _Search:
    run = Task(None, solver, x).start_with(None)._replace(curvature=None, work=None)
    far = jnp.full_like(run.point.value, jnp.inf)
    return _Search(run, run.point.x, run.point.x, far, jnp.int32(0), jnp.bool(False))


def _weighted(residuals: Residuals, x: Array, rounds: Array) -> Any:
    """The observations of a round. A new beginning leaves the equations in their own units."""
    values, terms = _with_terms(residuals, x)
    scale = jnp.abs(values) + where(terms < jnp.inf, terms, 0)
    scale = where(rounds % _ANEW == _ANEW - 1, max_norm(values), scale)
    weight = where(is_positive(scale) & (scale < jnp.inf), 1 / scale, 1)
    return residuals.observed._replace(weight=weight.astype(x.dtype))


def _with_rounding(residuals: Residuals, x: Array, eps: Any) -> tuple[Array, Array]:
    values, terms = residuals.term_sizes(x, jnp.abs(x))
    return values, eps * terms


def _with_terms(residuals: Residuals, x: Array) -> tuple[Array, Array]:
    return residuals.term_sizes(x, _sizes(x))


def _is_in_noise(
    residuals: Residuals, solver: Solver, x: Array, start: Array, values: Array, rounding: Array
) -> Array:
    noise = root_test.measured_noise(residuals, solver.space, x, _sizes(start), solver.eps)
    return root_test.holds(values, jnp.fmax(rounding, noise))


def _zeroed(solver: Solver, search: _Search, x: Array) -> Array:
    """With zeros for the variables that tend to zero, which would else never pass the test.

    Each round asks more of them, so that a variable that is merely small is at last left alone.
    """
    least = solver.eps ** ((search.rounds + 1).astype(x.dtype) / 3) * search.sizes
    return solver.space.enter(where(jnp.abs(x) <= least, 0, x))[0]


def _after(
    search: _Search, run: Run, values: Array, found: Array, moves: Array, zeroed: Array
) -> _Search:
    found &= (run.status != Status.INVALID_BOUNDS) & jnp.isfinite(run.point.x).all()
    here = where(moves, zeroed, run.point.x), norm(values).astype(zeroed.dtype)
    nearest = select(found | (here[1] < search.distance), here, (search.nearest, search.distance))
    run = Run(run.point, None, run.nit, run.nfev, run.status, run.history, None)
    return _Search(run, search.start, *nearest, search.rounds + 1, found)


def _reopened(solver: Solver, search: _Search) -> Run:
    """The run that the next round goes on from. In a batch it is void if the search has ended.

    A new beginning is beside the start, since that may be a stationary point of the squares.
    """
    run, start = search.run, search.start
    escaped = is_among(run.status, (Status.UNBOUNDED, Status.NONFINITE_START))
    beside = start + _SCATTER * search.sizes * pseudorandom_like(start, search.rounds)
    x = where(
        escaped | (search.rounds % _ANEW == _ANEW - 1), solver.space.enter(beside)[0], run.point.x
    )
    status = where(search.goes_on, jnp.int32(Status.RUNNING), jnp.int32(Status.STOPPED))
    tiny = jnp.full_like(start, jnp.finfo(start.dtype).tiny)
    return run._replace(point=run.point._replace(x=x), status=status, notes=Extremes(tiny, tiny))


def _ended(search: _Search, on_way_back: list) -> Run:
    run = search.run
    stands = is_among(run.status, _FINAL) | ~(search.distance < jnp.inf)
    status = where(stands, run.status, jnp.int32(Status.NOT_A_ROOT))
    found = search.found & ~root_test.has_underflowed(search.nearest, search.start, on_way_back)
    status = where(found, jnp.int32(Status.CONVERGED), status)
    return run._replace(point=run.point._replace(x=search.nearest), status=status)
