"""The stages of a global fit, for either way of running its rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree
from jaxqn.batch.chunks import OnCall
from jaxqn.data.layout import Layout
from jaxqn.execution.route import Route
from jaxqn.execution.task import Setup
from jaxqn.fitting import solving
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.global_fit import marginals
from jaxqn.fitting.global_fit.descent import Descent, Fitted, Joint
from jaxqn.fitting.global_fit.elimination import Reduce, Row
from jaxqn.fitting.problem import Problem
from jaxqn.loop.state import Solver
from jaxqn.spaces.box import Box

# Applies a function to the call of every row. Starts that are given replace the call's own.
Each = Callable[[OnCall, Array | None], Any]


@dataclasses.dataclass(frozen=True)
class Plan:
    descent: Descent
    layout: Layout  # of one row's parameters
    facts: solving.Facts

    def from_starts(self, rows: list[Any], starts: Any) -> list[Any]:
        """The arrays of a batch, which begin with those of its start."""
        if starts is None:
            return rows
        leaves = jax.tree.leaves(self.layout.unflatten(starts))
        return [*leaves, *rows[len(leaves) :]]

    def begun(self, route: Route, each: Each, solver: Solver) -> Joint:
        return route.call(Descent.begin, self.descent, solver, *each(_start_and_bounds, None))

    def evaluated(self, each: Each, starts: Array) -> tuple[Fitted, Row]:
        run = each(solving.whole, starts).result.state.run
        flat: Any = np.zeros(starts.shape, bool) if run.flat is None else run.flat
        return Fitted(run.point.x, run.status, flat), each(Reduce(self.descent.places), run.point.x)

    def descended(
        self, route: Route, each: Each, solver: Solver, watch: Callable = lambda joint: joint
    ) -> Joint:
        """`watch` sees the fit after each pass, and may stop it."""

        def take_pass(joint: Joint) -> Joint:
            shared, starts = route.call(Descent.trial, self.descent, joint)
            fitted, rows = self.evaluated(each, starts)
            return watch(
                route.call(Descent.after, self.descent, joint, shared, fitted, rows.reduced)
            )

        joint = self.begun(route, each, solver)
        return route.while_loop(lambda joint: joint.run.running, take_pass, joint)

    def concluded(self, route: Route, each: Each, joint: Joint, x: Array) -> Fit:
        rows = each(Reduce(self.descent.places), x)
        return route.call(marginals.of_rows(self.descent.places), joint, rows, self.facts)


def _start_and_bounds(_: Problem, setup: Setup, p0: PyTree) -> tuple[Array, ...]:
    x, space = setup.solver.layout.flatten(p0), setup.solver.space
    assert isinstance(space, Box)
    return x, jnp.broadcast_to(space.lower, x.shape), jnp.broadcast_to(space.upper, x.shape)
