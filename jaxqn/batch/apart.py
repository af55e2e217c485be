"""A chunk whose passes Python takes, so that a new model compiles only itself."""

from typing import Any

import jax
import numpy as np

from jaxqn.arrays.special import as_view
from jaxqn.arrays.trees import PyTree, nbytes
from jaxqn.batch import axes, chunks, cuts
from jaxqn.batch.chunks import OnCall, Stages
from jaxqn.execution import ahead
from jaxqn.execution.batched import Batched
from jaxqn.execution.rows import marked, spread
from jaxqn.execution.threads import Threads
from jaxqn.tracing.programs import Traced

# Rows in one call of the fused second stage. Far fewer would leave its pool waiting for the slowest
# fit, and far more would waste time on the error bars of the padding.
_GROUP = 1024


class SolveApart(chunks.SolveInStages):
    """Unsettled rows are gathered. Python finishes a few, and one compiled loop finishes many."""

    def __init__(
        self,
        objective: Traced,
        stages: Stages,
        shape: chunks.Shape,
        shared: tuple,
        threads: Threads,
    ) -> None:
        super().__init__(objective, stages, shape, shared, threads)
        assert stages.by_route is not None
        self._by_route, self._call, self._threads = stages.by_route, (objective, shared), threads

    def __call__(self, rows: list[Any], count: int) -> PyTree:
        attempt, complete = self._by_route
        tried = self._run(attempt, rows, count, wide=True)
        left = np.flatnonzero(~np.asarray(tried.final)[:count])
        few = cuts.few(nbytes(rows) // len(rows[0]))
        if len(left) == 0:
            return tried.outcome
        outcome, fused = jax.tree.map(np.array, tried.outcome), len(left) > few
        size = min(len(rows[0]), _GROUP) if fused else few
        for group in np.split(left, range(size, len(left), size)):
            # With padding, any number of rows shares one program.
            padded = group[np.minimum(np.arange(size), len(group) - 1)]
            own, earlier = jax.tree.map(lambda leaf, at=padded: as_view(leaf)[at], (rows, tried))
            if fused:  # the padding is marked as final, so that it is not solved
                earlier = earlier._replace(final=np.arange(size) >= len(group))
                later = self._complete(own, len(group), earlier)
            else:
                later = self._run(complete, own, len(group), earlier.run, wide=False)
            for column, part in zip(*map(jax.tree.leaves, (outcome, later)), strict=True):
                column[group] = np.asarray(part)[: len(group)]
        return outcome

    def _run(self, stage: OnCall, rows: list[Any], count: int, *more: PyTree, wide: bool) -> Any:
        size, own = len(rows[0]), marked(jax.device_put(rows))

        def on_first(count: int) -> Any:
            route = Batched(size, count, wide, self._threads)
            objective, (setup, x0) = axes.merge(self._call, own)
            if isinstance(setup, Traced):
                setup = route.with_program(chunks.own_setup, setup, x0)
            return stage(route, objective, setup, x0, *marked(more))

        # With no rows there is no pass to take, so the job goes straight to the later programs.
        with ahead.while_compiling(lambda: on_first(0)):
            return spread(on_first(count), size)
