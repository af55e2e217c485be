"""The front end of every batch call: split its arguments, and trace one problem."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxqn.arrays.trees import PyTree
from jaxqn.batch import axes, devices, placement
from jaxqn.batch.grids import Grid
from jaxqn.checks import check_count
from jaxqn.data import intake
from jaxqn.data.layout import Layout
from jaxqn.data.readings import Reading
from jaxqn.execution.python_loop import can_be_apart
from jaxqn.execution.task import Setup
from jaxqn.loop.state import Solver
from jaxqn.solve import options as solve_options
from jaxqn.tracing import precision_checks
from jaxqn.tracing.programs import Traced
from jaxqn.tracing.trace import Source, as_it_is, trace

# Traces the user's function, given the layout of the start and one problem's inputs by name.
Pose = Callable[[Layout, dict[str, Any]], Any]


class Resources(NamedTuple):
    """The devices and the chunks that the user has asked for."""

    mesh: Mesh | None
    progress: bool
    chunk_size: int | None

    @property
    def parts(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def several_hosts(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def checked(self) -> "Resources":
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size, least=1)
        return self if self.mesh is None else self._replace(mesh=devices.automatic(self.mesh))


class Job(NamedTuple):
    """One problem, with shapes where the rows belong."""

    split: axes.Split
    objective: Any
    setup: Any  # its `Setup`, or a program for that if the options differ between rows
    x0: PyTree
    resources: Resources

    @property
    def solver(self) -> Solver:
        return self._setup.solver

    @property
    def starts(self) -> int | None:
        """How many each problem has, if they were asked for."""
        return self._setup.starts and self._setup.starts.count

    @property
    def can_be_apart(self) -> bool:
        """Whether Python can take its passes, by programs that hold nothing of the objective."""
        asks_for_a_pool = self._setup.schedule.lanes is not None
        watched = self.solver.callback is not None
        if asks_for_a_pool or watched or self.objective.program.coupling.axes:
            return False
        on_one_cpu = self.resources.mesh is None and placement.on_cpu()
        return on_one_cpu and can_be_apart(self.objective, self.solver, (self.setup, self.x0))

    @property
    def _setup(self) -> Setup:
        """Its leaves are only shapes if the options differ between rows."""
        return self.setup.program.outputs if isinstance(self.setup, Traced) else self.setup


def prepare(
    fun: Any,
    pose: Pose,
    inputs: dict[str, PyTree],
    options: dict[str, Any],
    in_axes: dict[str, Any],
    resources: Resources,
    grid: Grid | None = None,
) -> Job:
    """The first of the `inputs` is the start. `axes.split` explains `in_axes` and `grid`."""
    split, start = axes.split(inputs, options, in_axes, grid), next(iter(inputs))
    inputs, options = split.template
    inputs[start] = x0 = intake.start(inputs[start], start)
    layout = Layout.of(x0, start)

    def traced(resources: Resources) -> Job:
        mesh = resources.mesh
        with contextlib.nullcontext() if mesh is None else devices.as_on_one_device(mesh):
            objective = pose(layout, inputs)
            rows = split.with_rows(objective.data)
            precision_checks.check_whole_numbers(objective.program.closed, rows, "fun")
            settings = solve_options.with_method(objective, options)
            own = {name: value for name, value in settings.items() if axes.is_mapped(value)}
            eps, source = objective.precision(layout), Source("options", fun)
            build = lambda _, own: solve_options.build(layout, eps, **settings | own)
            varied = trace(build, layout, Reading((own,), False), as_it_is, source) if own else None
        if options.get("callback") is not None:
            objective = objective.owned_by(fun)
        return Job(split, objective, build(None, own) if varied is None else varied, x0, resources)

    try:
        return traced(resources)
    except NotImplementedError:  # JAX's `shard_map` cannot close over an explicitly sharded array
        if resources.mesh is None:
            raise
    return traced(resources._replace(mesh=None))
