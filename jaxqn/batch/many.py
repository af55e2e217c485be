"""`minimize_batch`: check the call, trace one chunk, and hand it to the cores or the devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqn.arrays import trees
from jaxqn.arrays.trees import PyTree
from jaxqn.batch import axes, devices, stream
from jaxqn.checks import check_count
from jaxqn.loop.state import Run, Solver
from jaxqn.loop.task import Task
from jaxqn.problem.layout import Layout
from jaxqn.problem.objective import Objective, as_args
from jaxqn.problem.tracing import Traced, trace
from jaxqn.solve import options as solve_options
from jaxqn.solve.minimize import minimize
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
    args = as_args(args)
    rows, template, size = axes.split(x0, args, _limits_as_data(options), in_axes)
    staged, row_bytes = _inspect(fun, template, rows)
    mesh = None if mesh is None else devices.automatic(mesh)
    several_hosts = mesh is not None and mesh.is_multi_process
    if (staged or several_hosts) and (progress or chunk_size):
        raise ValueError(
            "`progress` and `chunk_size` need one Python process in charge. Use them outside "
            "`jit`, and without a mesh of several processes."
        )
    if staged or size == 0:
        return _solve_rows(tuple(rows), fun, template, mesh if size else None, size)

    by_threads = jax.default_backend() == "cpu" and mesh is None
    workers = stream.cores() if by_threads else 1
    chunk = chunk_size or stream.chunk_size(size, row_bytes, workers, by_threads, progress)
    chunk = size if several_hosts else min(chunk, size)
    loaded = chunk if mesh is None else chunk + -chunk % mesh.size
    shapes = tuple(_rows_like(leaf, loaded) for leaf in rows)
    solve = trace(_solve_rows, shapes, fun, template, mesh, chunk)
    if mesh is None:
        solve = jax.device_put(solve)  # shared data goes to the device once
    if by_threads:
        rows = [np.asarray(leaf) for leaf in rows]  # views, whose slices cost nothing

    def solve_chunk(start: int) -> Result:
        pieces = rows
        if chunk < size:
            pieces = [devices.padded_rows(leaf, start, start + chunk) for leaf in rows]
        if mesh is not None:
            pieces = [devices.load(leaf, mesh) for leaf in pieces]
        return solve.jit(Traced.__call__)(tuple(pieces))

    if chunk == size and not progress:
        return solve_chunk(0)
    # Threads that all began with a fresh program would each compile it.
    plan = stream.Plan(size, chunk, workers, warm=bool(solve.program.compiled))
    return stream.run(solve_chunk, solve.program.outputs, plan, progress)


def _solve_rows(
    rows: tuple, fun: Callable[..., Any], template: PyTree, mesh: Mesh | None, size: int
) -> Result:
    @jax.vmap
    def solve(row: tuple) -> Result:
        x0, args, options = axes.merge(template, row)
        return minimize(fun, x0, args, **options)

    return solve(rows) if mesh is None else devices.spread(solve, mesh, size, rows)


def _rows_like(leaf: Any, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        (count, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype, True)
    )


def _limits_as_data(options: dict[str, Any]) -> dict[str, Any]:
    """Whole numbers are fixed in a program, and a new limit should compile nothing."""
    names = ("maxfun",) if options.get("history") else ("maxiter", "maxfun")
    return {k: float(v) if k in names and type(v) is int else v for k, v in options.items()}


def _inspect(fun: Callable[..., Any], template: PyTree, rows: list[Any]) -> tuple[bool, int]:
    """Check what all problems share. Return whether the call is traced, and a problem's bytes."""
    blank = [np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[1:]) for leaf in rows]
    x0, args, _ = axes.merge(template, blank)
    shared = {name: value for name, value in template[2].items() if not axes.is_mapped(value)}
    layout = Layout.of(x0)
    objective = Objective.of(
        fun, layout, args, shared.pop("jac", None), shared.pop("has_aux", False)
    )
    solver, _ = solve_options.build(layout, layout.eps, **shared)
    staged = trees.is_traced((objective, solver, template, rows)) or trees.is_staging()
    run = jax.eval_shape(objective.jit(_start), solver, x0)
    return staged, trees.nbytes((blank, run))


def _start(objective: Objective, solver: Solver, x0: PyTree) -> Run:
    return Task.of(objective, solver, x0, None).start()
