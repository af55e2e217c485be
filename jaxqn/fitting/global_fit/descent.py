"""The run on the shared parameters. Each of its evaluations fits all the rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import select, where
from jaxqn.arrays.trees import node, static
from jaxqn.fitting.global_fit import elimination
from jaxqn.fitting.global_fit.elimination import Places, Reduced
from jaxqn.loop import state
from jaxqn.loop.stages import absorb, trial_point
from jaxqn.loop.state import Run, Solver
from jaxqn.problem.observations import Observations
from jaxqn.status import CUT_SHORT, Status, is_among


class Fitted(NamedTuple):
    """The rows' own fits, at some value of the shared parameters."""

    x: Array
    status: Array
    flat: Array


class Joint(NamedTuple):
    solver: Solver
    run: Run
    starts: Array  # of the rows, as given
    rows: Fitted  # at the run's point
    live: Array  # the rows that take part
    unit: Array


@node
class Descent:
    places: Places = static()
    rescale: bool = static()

    def begin(self, solver: Solver, starts: Array, lower: Array, upper: Array) -> Joint:
        """The shared parameters start from their median, within the bounds of all rows."""
        places, count = np.array(self.places), len(starts)
        bounds: Any = {"lower": jnp.nanmax(lower, 0)[places], "upper": jnp.nanmin(upper, 0)[places]}
        shared = jnp.nanmedian(starts[:, places], axis=0)
        space = dataclasses.replace(solver.space, **bounds).anchored(shared)
        solver = dataclasses.replace(solver, space=space)
        status = jnp.full(count, jnp.int32(Status.RUNNING))
        rows, one = Fitted(starts, status, jnp.zeros(starts.shape, bool)), jnp.ones_like(shared[0])
        return Joint(
            solver, state.start(solver, shared, None), starts, rows, jnp.ones(count, bool), one
        )

    def trial(self, joint: Joint) -> tuple[Array, Array]:
        """The next shared parameters, and the rows' starts with those.

        A row that poor shared parameters have led astray begins again from its first start.
        """
        shared, rows = trial_point(joint.solver, joint.run), joint.rows
        sound = (rows.status == Status.CONVERGED) & ~rows.flat.any(1)
        starts = elimination.kept(rows.x, sound, joint.starts)
        # A start of NaN ends the fit of a row that is left out at once.
        return shared, elimination.kept(
            elimination.placed(starts, self.places, shared), joint.live, jnp.nan
        )

    def after(self, joint: Joint, shared: Array, rows: Fitted, reduced: Reduced) -> Joint:
        solver, run, first = joint.solver, joint.run, ~joint.run.started
        usable = jnp.isfinite(reduced.value) & jnp.isfinite(reduced.gradient).all(1)
        usable &= rows.status != Status.INVALID_BOUNDS
        live, unit = joint.live & (usable | ~first), joint.unit
        if self.rescale:
            sizes = where(live, jnp.sqrt(reduced.value) * reduced.unit, 0)
            unit = where(
                first, Observations.of_zeros(1, unit.dtype, None).rescaled(sizes).unit, unit
            )
        run = absorb(solver, run, elimination.summed(reduced, live, unit, shared))
        dead = ~live & (rows.status == Status.CONVERGED)
        rows = rows._replace(status=where(dead, jnp.int32(Status.NONFINITE_START), rows.status))
        taken = (first | jnp.all(run.point.x == shared)) & joint.live
        rows = jax.tree.map(lambda new, old: elimination.kept(new, taken, old), rows, joint.rows)
        rows = rows._replace(x=elimination.placed(rows.x, self.places, run.point.x))

        # A row whose own fit has failed is left out, and the run goes on without it.
        solved = live & (rows.status == Status.CONVERGED)
        stopped = is_among(run.status, CUT_SHORT)
        again = ~run.running & ~stopped & jnp.any(solved != live) & solved.any()
        anew = state.start(solver, run.point.x, None)._replace(nit=run.nit, nfev=run.nfev)
        live = where(~run.running & ~stopped, solved, live)
        return Joint(solver, select(again, anew, run), joint.starts, rows, live, unit)
