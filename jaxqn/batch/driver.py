"""Running a batch: cut it into chunks, and hand the chunks to the cores or the devices."""

import functools
from typing import Any

import jax
import numpy as np

from jaxqn.arrays import special, trees
from jaxqn.arrays.trees import PyTree
from jaxqn.batch import axes, chunks, cuts, devices, placement, stream
from jaxqn.batch.apart import SolveApart
from jaxqn.batch.chunks import OnCall, Stages
from jaxqn.batch.job import Job, Resources
from jaxqn.compat import liveness, xla
from jaxqn.execution.threads import Threads
from jaxqn.solve import options as solve_options

# Of data and Jacobians. A larger batch runs long enough to repay compiling a fused loop.
_MOST_BYTES_APART = 2**30


def run(job: Job, solve: OnCall, footprint: OnCall, stages: Stages | None = None) -> Any:
    """`solve` for every row. `footprint` gives arrays as large as one problem's working memory."""
    with placement.on_device_of((job.split.rows, job.objective, job.setup, job.x0)):
        outcome = _run(job, solve, footprint, stages)
    return special.with_sparse_shapes(lambda one: (len(job.split.rows[0]), *one.shape), outcome)


def _run(job: Job, solve: OnCall, footprint: OnCall, stages: Stages | None) -> Any:
    split, objective, setup, x0, resources = job
    if not axes.is_mapped(x0):
        solve_options.check_start(job.solver, x0)
    size, mesh = len(split.rows[0]), resources.mesh
    staged = trees.is_traced((objective, setup, x0, split.rows)) or trees.is_staging()
    if (staged or resources.several_hosts) and (resources.progress or resources.chunk_size):
        raise ValueError(
            "`progress` and `chunk_size` need one Python process in charge. Use them outside "
            "`jit`, and without a mesh of several processes."
        )
    objective, shared = split.with_slots((objective, (setup, x0)))
    if staged or size == 0:
        shape = chunks.Shape(mesh if size else None, size)
        return chunks.Solve(objective, solve, shape, shared, Threads(1))(split.load(0, size), size)

    working = chunks.shapes_on_a_row(objective, footprint, shared, split.shapes)
    row_bytes = trees.nbytes(split.shapes) + trees.nbytes(working) * (job.starts or 1)
    stages = None if job.starts else stages  # the search has phases of its own
    has_route = stages is not None and stages.by_route is not None
    apart = has_route and size * row_bytes <= _MOST_BYTES_APART and job.can_be_apart
    long = apart and liveness.is_light(job.objective.program.closed)
    cut = cuts.of(size, split.exact, row_bytes, resources, long)
    if mesh is None:
        objective, shared = _placed((objective, shared))
    options = xla.cpu_options(cut.all_cores_busy) if cut.on_cpu else ()
    threads = Threads(cut.workers if cut.on_cpu else 1, options)
    given = chunks.Shape(mesh, cut.chunk), shared, threads
    if stages is None or mesh is not None:
        return _in_chunks(chunks.Solve(objective, solve, *given), split, cut, resources)
    kind = SolveApart if apart else chunks.SolveInStages
    return _in_chunks(kind(objective, stages, *given), split, cut, resources)


def _in_chunks(
    program: chunks.Solve | chunks.SolveInStages,
    split: axes.Split,
    cut: cuts.Cut,
    resources: Resources,
) -> Any:
    size, chunk, mesh = len(split.rows[0]), cut.chunk, resources.mesh
    if cut.on_cpu and not resources.several_hosts:
        split = split._replace(rows=list(map(special.as_view, split.rows)))

    def solve_chunk(start: int) -> Any:
        return program(split.load(start, start + chunk, mesh), min(chunk, size - start))

    def shapes() -> Any:
        even = chunk + -chunk % resources.parts
        return program.shapes(
            [jax.ShapeDtypeStruct((even, *r.shape), r.dtype) for r in split.shapes]
        )

    if resources.several_hosts:
        return solve_chunk(0)
    plan = stream.Plan(size, chunk, cut.workers, resources.progress, shapes)
    if chunk == size:
        return stream.on_devices(solve_chunk, plan, lambda pieces: stream.handed_over(pieces[0]))
    if cut.on_cpu:
        return devices.shared_out(stream.on_host(solve_chunk, plan), mesh)
    if not cut.resident:
        return stream.on_host(solve_chunk, plan)
    join = functools.partial(devices.joined, size=size, mesh=mesh)
    return stream.on_devices(solve_chunk, plan, join)


def _placed(tree: PyTree) -> PyTree:
    """NumPy's arrays go to the device once, and not with each chunk."""
    large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.size > 1
    arrays, merge = trees.separate(tree, map(large, jax.tree.leaves(tree)))
    return merge(jax.device_put(arrays))
