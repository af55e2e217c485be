"""Which of many descents is examined next, and which is the best in the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import select, take, where
from jaxqn.linalg.products import dot
from jaxqn.loop.state import Run, Solver, Tally
from jaxqn.status import Status

_SAME_VALUE = 2 / 3  # the power of eps within which two values count as one
_SAME_POINT = 4  # times the root of eps, which is as well as a value can locate its minimum


class Ends(NamedTuple):
    """Where the runs from all starts stand."""

    x: Array
    value: Array  # inf for NaN
    gradient: Array  # projected
    converged: Array

    @classmethod
    def of(cls, solver: Solver, run: Run) -> "Ends":
        """For one run."""
        x, value, *_ = run.point
        value, converged = where(jnp.isnan(value), jnp.inf, value), run.status == Status.CONVERGED
        return cls(x, value, solver.space.project(run.point), converged)

    def near(self, sizes: Array, eps: float) -> Array:
        """For one run: how far each variable may be from it, at what is still the same point."""
        return _SAME_POINT * eps**0.5 * jnp.maximum(jnp.abs(self.x), sizes)

    def reach(self, other: "Ends", sizes: Array, eps: float) -> Array:
        """Whether each has the `other`'s value, but for rounding and for what is left to gain."""

        def reaches(own: Ends) -> Array:
            distance, near = jnp.abs(own.x - other.x), other.near(sizes, eps)
            # A run that has met its `gtol` could still fall by its slope times the distance.
            left = where(own.converged, distance, jnp.minimum(distance, near))
            slack = dot(jnp.abs(own.gradient), left) + eps**_SAME_VALUE * jnp.abs(other.value)
            is_same = (jnp.abs(own.value - other.value) <= slack) & jnp.isfinite(slack)
            return is_same | (own.value == other.value) | jnp.all(distance <= near)

        return jax.vmap(reaches)(self)


class Selection(NamedTuple):
    ends: Ends
    sizes: Array  # of each variable: the least that any start has
    waiting: Array  # the runs that are yet to be completed, and may beat the best
    best: Run | None
    failure: Array  # the lowest value at which a completed run has failed, or inf
    failure_status: Array

    @classmethod
    def of(cls, solver: Solver, runs: Run, points: Array) -> "Selection":
        ends = jax.vmap(lambda run: Ends.of(solver, run))(runs)
        sizes = jnp.min(jnp.abs(points), axis=0, initial=jnp.inf, where=points != 0)
        none = jnp.full((), jnp.inf, points.dtype), jnp.int32(Status.RUNNING)
        return cls(ends, where(sizes < jnp.inf, sizes, 0), jnp.ones(len(points), bool), None, *none)

    @property
    def _next(self) -> Array:
        value = where(self.waiting, self.ends.value, jnp.inf)
        return jnp.argmax(self.waiting & (value == jnp.min(value))).astype(jnp.int32)

    def next_of(self, runs: Run) -> Run:
        """The lowest that is waiting. If none is, as for some rows of a batch, it is stopped."""
        run = take(runs, self._next)
        return run._replace(status=where(self.waiting.any(), run.status, jnp.int32(Status.STOPPED)))

    def after(self, solver: Solver, run: Run) -> "Selection":
        """Once that run has been completed. It stands for all that had reached the same value."""
        eps, sizes, now = solver.eps, self.sizes, Ends.of(solver, run)
        before = take(self.ends, self._next)
        # A run of the same value elsewhere may yet succeed where this one has failed.
        elsewhere = self.ends.reach(before, sizes, eps) & (now.converged | (now.value == jnp.inf))
        is_here = jnp.all(jnp.abs(self.ends.x - before.x[None]) <= before.near(sizes, eps)[None], 1)
        is_next = jnp.arange(is_here.size, dtype=jnp.int32) == self._next
        alike = is_next | self.waiting & (is_here | elsewhere)
        ends = jax.vmap(lambda marked, own: select(marked, now, own))(alike, self.ends)

        best = run
        if self.best is not None:
            old = Ends.of(solver, self.best)
            is_better = where(now.converged == old.converged, now.value < old.value, now.converged)
            is_better |= self.best.status == Status.NOT_RUN
            best = select(is_better, run, self.best)
        least = Ends.of(solver, best)
        may_win = (ends.value < least.value) & ~ends.reach(least, sizes, eps)
        waiting = self.waiting & ~alike & (may_win | ~least.converged)
        # A value at an infeasible point says nothing of the problem.
        lower = ~now.converged & (run.status != Status.INFEASIBLE) & (now.value < self.failure)
        failure = select(lower, (now.value, run.status), (self.failure, self.failure_status))
        return Selection(ends, sizes, waiting & (run.status != Status.STOPPED), best, *failure)

    def winner(self, solver: Solver) -> Run:
        assert self.best is not None
        least, eps = Ends.of(solver, self.best), solver.eps
        hits = jnp.sum(
            self.ends.reach(least, self.sizes, eps) & (least.value < jnp.inf), dtype=jnp.int32
        )
        is_far = least.value - self.failure > eps ** (_SAME_VALUE / 2) * jnp.abs(least.value)
        status = where(is_far & least.converged, self.failure_status, jnp.int32(Status.CONVERGED))
        failure = where(status == Status.CONVERGED, least.value, self.failure)
        return self.best._replace(tally=Tally(jnp.int32(self.waiting.size), hits, failure, status))
