"""A global fit from Python, whose rows stream through the batch driver, or as one program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxqn.arrays import meshes
from jaxqn.arrays.trees import PyTree
from jaxqn.batch import devices
from jaxqn.batch.chunks import OnCall
from jaxqn.batch.job import Job
from jaxqn.execution import compiled_once, opaque, watching
from jaxqn.execution.inline import Inline
from jaxqn.execution.route import Route
from jaxqn.fitting import sizes, solving
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.global_fit import derivative
from jaxqn.fitting.global_fit.descent import Descent, Joint
from jaxqn.fitting.global_fit.options import Sharing
from jaxqn.fitting.global_fit.plan import Plan
from jaxqn.fitting.problem import Problem
from jaxqn.loop import state
from jaxqn.loop.state import Solver
from jaxqn.solve.minimize import is_eager


def solve(job: Job, sharing: Sharing, run: Callable[[Job, OnCall], Any]) -> Fit:
    """`run` applies a function to the rows of a job, as `driver.run` does."""
    problem, split, (mesh, progress, _) = job.objective, job.split, job.resources
    layout, solver = job.solver.layout, sharing.solver(job.solver)
    why_no_errors = sizes.why_no_errors(sharing.errors, layout, problem.program.outputs[0].size)
    facts = solving.Facts(None, problem.choices.loss, problem.choices.absolute_sigma, why_no_errors)
    plan = Plan(Descent(sharing.places, problem.choices.rescale), layout, facts)
    eager = is_eager((problem, job.setup, split.rows, solver), progress)
    # `debug_nans` would object to the state between two passes, and a mesh that is set needs
    # every array typed for it. One program avoids both.
    if not eager or jax.debug_nans.value or not jax.sharding.get_abstract_mesh().empty:
        problem, call = split.with_slots((problem, (job.setup, job.x0)))
        return problem.jit(_whole, plan, mesh)(call, split.load(0, len(split.rows[0])), solver)
    job = job._replace(resources=job.resources._replace(progress=False))

    def each(function: OnCall, starts: Array | None) -> Any:
        rows = plan.from_starts(split.rows, None if starts is None else np.asarray(starts))
        found = run(job._replace(split=split._replace(rows=rows)), function)
        return found if mesh is None else jax.device_get(meshes.gathered(found))

    with watching.bar(progress, unit="it") as meter, watching.interrupts(True) as interrupted:

        def watch(joint: Joint) -> Joint:
            if meter is not None:
                meter.update(int(joint.run.nit) - meter.n)
            if not interrupted:
                return joint
            interrupted.clear()
            return joint._replace(run=state.stop_if(True, joint.run))

        joint = plan.descended(_Jitted(), each, solver, watch)
    fits = plan.concluded(_Jitted(), each, joint, joint.rows.x)
    return devices.shared_out(fits, mesh)


class _Jitted(Route):
    def call(self, function: Callable[..., Any], *operands: PyTree) -> Any:
        return compiled_once.call(function, *operands)


def _whole(problem: Problem, plan: Plan, mesh: Any, call: tuple, rows: list, solver: Solver) -> Fit:
    inputs = derivative.Inputs(problem, call, rows, solver)

    def descended(inputs: derivative.Inputs) -> Joint:
        return plan.descended(Inline(), inputs.each(plan, mesh), inputs.solver)

    def concluded(inputs: derivative.Inputs, joint: Joint, x: Array) -> Fit:
        return plan.concluded(Inline(), inputs.of_live(joint.live).each(plan, mesh), joint, x)

    joint = opaque.call(descended, lax.stop_gradient(inputs))
    return opaque.call(concluded, inputs, joint, derivative.following(plan, mesh, inputs, joint))
