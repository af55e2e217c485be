"""Whether Python can drive a solve, and by which route.

The route follows from the call alone, so a result never depends on what has run before.
"""

import contextlib
from collections.abc import Iterator

import jax

from jaxqn.arrays.trees import PyTree, is_staging, is_traced
from jaxqn.execution import watching
from jaxqn.execution.apart import Apart
from jaxqn.execution.driver import Driver
from jaxqn.execution.fused import Fused
from jaxqn.loop.state import Solver
from jaxqn.tracing.programs import Traced, programs_in

# From this many variables, a pass takes long enough that allocating its arrays anew would show.
MOST_APART = 2**15


def is_eager(inputs: PyTree) -> bool:
    """Whether their values are known, and no enclosing program is being traced."""
    return not (is_traced(inputs) or is_staging())


@contextlib.contextmanager
def driver(
    function: Traced,
    solver: Solver,
    inputs: PyTree,
    progress: bool = False,
    stoppable: bool = True,
    apart: bool = True,
) -> Iterator[Driver]:
    """The driver for a solve of that function. If it is `stoppable`, Ctrl-C ends its run.

    `apart` is False if the step of another phase than that solver's needs the objective.
    """
    kind = Apart if apart and can_be_apart(function, solver, inputs) else Fused
    with watching.bar(progress, unit="it") as meter, watching.interrupts(stoppable) as interrupted:
        yield kind(function, solver.layout, solver.callback, meter, interrupted)


def can_be_apart(function: Traced, solver: Solver, inputs: PyTree) -> bool:
    """Whether the solver's programs can do without the function, and with any device."""
    leaves = jax.tree.leaves((function, solver, inputs))
    placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
    debugged = function.program.has_checks or jax.debug_nans.value or jax.debug_infs.value
    holds_users_code = solver.step.needs_objective or programs_in(solver)
    on_mesh = not jax.sharding.get_abstract_mesh().empty
    return solver.layout.size < MOST_APART and not (
        placed or on_mesh or debugged or holds_users_code
    )
