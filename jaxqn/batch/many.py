"""`minimize_batch`: check the call, trace one chunk, and hand it to the cores or the devices."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn.arrays import trees
from jaxqn.arrays.trees import PyTree
from jaxqn.batch import axes, devices, stream
from jaxqn.checks import check_count
from jaxqn.loop.state import Run
from jaxqn.loop.task import Task
from jaxqn.problem import intake, late_losses
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Objective
from jaxqn.problem.programs import Traced
from jaxqn.problem.readings import Reading, by_rows, first_that_works
from jaxqn.problem.tracing import Source, as_it_is, trace
from jaxqn.solve import options as solve_options
from jaxqn.solve.minimize import run_to_the_end
from jaxqn.solve.options import Call
from jaxqn.solve.results import Result
from jaxqn.transforms import sharding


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
        chunk_size: How many problems to load at a time. None suits the device.
        **options: Those of `minimize`.

    >>> centres = jnp.arange(5.0)
    >>> result = jaxqn.minimize_batch(lambda x, c: jnp.cosh(x - c), 0.0, (centres,), (None, 0))
    >>> print(result.success.all(), jnp.allclose(result.x, centres))
    True True
    """
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, least=1)
    if sharding.is_explicit((x0, args, options)):
        return sharding.automatically(
            lambda x0, args, options: minimize_batch(
                fun, x0, args, in_axes, mesh, progress, chunk_size=chunk_size, **options
            ),
            x0,
            args,
            options,
        )
    mesh = None if mesh is None else devices.automatic(mesh)

    def prepare(args: tuple) -> tuple:
        split = axes.split(x0, args, options, in_axes)
        with contextlib.nullcontext() if mesh is None else devices.as_on_one_device(mesh):
            return split, *_prepare(fun, split)

    split, objective, setup, x0 = first_that_works(prepare, by_rows(args), "fun")
    if not axes.is_mapped(x0):
        solve_options.check_start(setup.program.outputs[0], x0)
    size = len(split.rows[0])
    staged = trees.is_traced((objective, setup, x0, split.rows)) or trees.is_staging()
    several_hosts = mesh is not None and mesh.is_multi_process
    if (staged or several_hosts) and (progress or chunk_size):
        raise ValueError(
            "`progress` and `chunk_size` need one Python process in charge. Use them outside "
            "`jit`, and without a mesh of several processes."
        )
    objective, shared = split.with_slots((objective, (setup, x0)))
    if staged or size == 0:
        return objective.jit(_solve_rows, mesh if size else None, size)(shared, split.load(0, size))

    by_threads = jax.default_backend() == "cpu" and mesh is None
    workers = stream.cores() if by_threads else 1
    row_bytes = trees.nbytes((split.shapes, _shapes(objective.jit(_start), shared, split.shapes)))
    chunk = chunk_size or stream.chunk_size(size, row_bytes, workers, by_threads, progress)
    chunk = size if several_hosts else min(chunk, size)
    if mesh is None:
        objective, shared = jax.device_put((objective, shared))  # once, and not for each chunk
    if by_threads:  # views, whose slices cost nothing
        split = split._replace(rows=[np.asarray(leaf) for leaf in split.rows])
    # Threads that all began with a fresh program would each compile it.
    warm = objective.has_compiled(_solve_rows, mesh, chunk)
    solve = objective.jit(_solve_rows, mesh, chunk)

    def solve_chunk(start: int) -> Result:
        return solve(shared, split.load(start, start + chunk, mesh))

    if chunk == size and not progress:
        return solve_chunk(0)
    loaded = chunk if mesh is None else chunk + -chunk % mesh.size
    rows = [jax.ShapeDtypeStruct((loaded, *row.shape), row.dtype) for row in split.shapes]
    plan = stream.Plan(size, chunk, workers, warm)
    return stream.run(solve_chunk, _shapes(solve, shared, rows), plan, progress)


def _prepare(fun: Callable[..., Any], split: axes.Split) -> tuple[Objective, Traced, PyTree]:
    """One problem's objective, a program for its solver, and its start, with shapes for rows."""
    x0, args, options = split.template
    x0 = intake.start(x0)
    layout, options = Layout.of(x0), dict(options)
    objective = Objective.of(
        fun, layout, args, options.pop("jac", None), options.pop("has_aux", False)
    )
    late_losses.check_whole_numbers(
        objective.program.closed, split.with_rows(objective.data), "fun"
    )
    own = {name: value for name, value in options.items() if axes.is_mapped(value)}
    eps, source = objective.precision(layout), Source("options", fun)
    build = lambda _, own: solve_options.build(layout, eps, **options | own)
    setup = trace(build, layout, Reading((own,), traced=False), as_it_is, source)
    if options.get("callback") is not None:
        objective = objective.owned_by(fun)
    return objective, setup, x0


def _call(objective: Objective, shared: tuple[Traced, PyTree], row: list[Any]) -> Call:
    objective, (setup, x0) = axes.merge((objective, shared), row)
    solver, curvature = setup(Layout.of(x0).flatten(x0))
    return Call(objective, solver, x0, curvature)


def _start(objective: Objective, shared: tuple, row: list[Any]) -> Run:
    return Task.of(*_call(objective, shared, row)).start()


def _solve_rows(
    objective: Objective, mesh: Mesh | None, size: int, shared: tuple, rows: list[Any]
) -> Result:
    solve = jax.vmap(lambda row: run_to_the_end(*_call(objective, shared, row)))
    return solve(rows) if mesh is None else devices.spread(solve, mesh, size, rows)


def _shapes(compiled: Any, *operands: Any) -> PyTree:
    """`jax.eval_shape` of what `Traced.jit` gives, from its own cache."""
    return compiled.func.eval_shape(*compiled.args, *operands)
