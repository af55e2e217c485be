"""`minimize_batch`: check the call, then hand over to the driver."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn.arrays.trees import PyTree
from jaxqn.batch import driver, job, placement
from jaxqn.batch.chunks import Stages
from jaxqn.data import readings
from jaxqn.data.layout import Layout
from jaxqn.execution.contexts import in_any_context
from jaxqn.execution.task import Task
from jaxqn.loop.state import Run
from jaxqn.problem.constraints import constrained
from jaxqn.problem.objective import Objective
from jaxqn.report.results import Result, State
from jaxqn.solve import constrained_phases, phases
from jaxqn.solve.minimize import run_to_the_end
from jaxqn.tracing.trace import Source


@in_any_context()
def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    in_axes: Any = 0,
    mesh: Mesh | None = None,
    progress: bool = False,
    *,
    chunk_size: int | None = None,
    **options: Any,
) -> Result:
    """Solve many problems: `jax.vmap` of `minimize`, on every core or device, in bounded memory.

    Inputs may be larger than the device, or than memory if they are memory-mapped. Ctrl-C returns
    the finished results, and the rest with the status NOT_RUN. Inside `jit` or `grad` the batch
    is one compiled program, which on the CPU uses one core for each device of `mesh`.

    Args:
        in_axes: The batch axis of every array, or `(axis of x0, axes of args)` with None for
            what is shared. A third entry like `{"lower": 0}` maps options too. A batched
            `warm_start` is mapped by itself.
        mesh: Devices to spread over, which may belong to several processes.
        progress: Show a progress bar.
        chunk_size: The most problems to load at a time. None suits the device.
        **options: Those of `minimize`.

    >>> centres = jnp.arange(5.0)
    >>> result = jaxqn.minimize_batch(lambda x, c: jnp.cosh(x - c), 0.0, (centres,), (None, 0))
    >>> print(result.success.all(), jnp.allclose(result.x, centres))
    True True
    """
    resources = job.Resources(mesh, progress, chunk_size).checked()
    jac, has_aux = options.pop("jac", None), options.pop("has_aux", False)
    source, by_name = Source("fun", fun, may_join=True), axes_by_name(in_axes, options)

    def pose(layout: Layout, row: dict[str, Any]) -> Objective:
        objective = Objective.of(fun, layout, row["args"], jac, has_aux, source)
        return constrained(objective, options.get("constraints"), layout, row["args"])

    prepare = lambda args: job.prepare(
        fun, pose, {"x0": x0, "args": args}, options, by_name, resources
    )
    batch = readings.with_rows(prepare, args, "fun")
    return driver.run(batch, run_to_the_end, footprint, _stages(batch))


def _stages(batch: job.Job) -> Stages | None:
    """On an accelerator, a batch whose rows all need the examination would get too few lanes."""
    program, watched = batch.objective.program, batch.solver.callback is not None
    plain = not (watched or program.has_checks or program.coupling.axes or jax.debug_nans.value)
    for kind in (phases, constrained_phases):
        if plain and kind.apply_to(batch.solver) and placement.on_cpu():
            return Stages(kind.attempt, phases.complete)
    return None


def axes_by_name(in_axes: Any, options: dict[str, Any]) -> dict[str, Any]:
    entries: Any = (in_axes, in_axes) if in_axes is None or isinstance(in_axes, int) else in_axes
    listed = isinstance(entries, tuple | list) and len(entries) in (2, 3)
    if not listed or not isinstance(of_options := entries[2] if entries[2:] else {}, dict):
        raise ValueError(
            "`in_axes` must be one axis for everything, or (axis of x0, axes of args), to which a "
            f"dict like {{'lower': 0}} may be added, but it is {in_axes!r}."
        )
    if unknown := set(of_options) - set(options):
        raise ValueError(f"`in_axes` names options that are not given: {sorted(unknown)}.")
    earlier = options.get("warm_start")
    is_batch = isinstance(earlier, Result | State) and np.ndim(earlier.nit)
    of_args = tuple(entries[1]) if isinstance(entries[1], list) else entries[1]
    return {"x0": entries[0], "args": of_args, "warm_start": 0 if is_batch else None} | of_options


def footprint(*call: Any) -> Run:
    return Task.of(*call).start()
