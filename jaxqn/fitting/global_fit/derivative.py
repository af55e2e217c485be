"""The derivative of a global fit, by the implicit function theorem on its shared parameters.

At the solution the rows' gradients in those sum to zero. Each row's own fit is differentiated as
any fit is, so this adds only a small system.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import separate
from jaxqn.batch import chunks
from jaxqn.batch.chunks import OnCall
from jaxqn.derivatives.roots import inverse_of
from jaxqn.derivatives.validity import nan_unless_zero, only_if
from jaxqn.execution.inline import Inline
from jaxqn.execution.tangents import for_rule, is_varied, zero_like
from jaxqn.execution.threads import Threads
from jaxqn.fitting.global_fit.descent import Joint
from jaxqn.fitting.global_fit.elimination import kept, placed, scaled_twice, total
from jaxqn.fitting.global_fit.plan import Each, Plan
from jaxqn.fitting.problem import Problem
from jaxqn.linalg.products import matvec, unrounded_products
from jaxqn.loop.state import Solver
from jaxqn.status import Status


class Inputs(NamedTuple):
    """All that a global fit depends on."""

    problem: Problem
    call: tuple  # the setup and the start, with slots for what differs between the rows
    rows: list[Array]
    solver: Solver  # of the shared parameters

    def each(self, plan: Plan, mesh: Any) -> Each:
        size = len(self.rows[0])

        def apply(function: OnCall, starts: Array | None) -> Any:
            given = chunks.Shape(mesh, size), self.call, Threads(1)
            return chunks.Solve(self.problem, function, *given)(
                plan.from_starts(self.rows, starts), size
            )

        return apply

    def of_live(self, live: Array) -> "Inputs":
        """A live row stands in for the others, whose NaN would reach the derivatives of all."""
        places = where(
            live, jnp.arange(len(live), dtype=jnp.int32), jnp.argmax(live).astype(jnp.int32)
        )
        return self._replace(rows=[leaf[places] for leaf in self.rows])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def following(plan: Plan, mesh: Any, inputs: Inputs, joint: Joint) -> Array:
    """The rows' parameters, as a solution that moves with the inputs."""
    return joint.rows.x


@functools.partial(following.defjvp, symbolic_zeros=True)
@unrounded_products()
def _following_jvp(plan: Plan, mesh: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (inputs, joint), x = primals, following(plan, mesh, *primals)
    varied = list(map(is_varied, jax.tree.leaves(tangents[0])))
    if not any(varied):
        return for_rule(x, zero_like(x))
    (data, merge), (changes, _) = separate(inputs, varied), separate(tangents[0], varied)
    live, point, places = joint.live, joint.run.point, np.array(plan.descent.places)
    free = joint.solver.space.is_movable(point.x)
    solution = kept(x, live, x[jnp.argmax(live)][None])

    def equations(shared: Array, data: list[Array]) -> tuple[Array, Array]:
        given = merge(data).of_live(live)
        each = given.each(plan, mesh)
        begun = plan.begun(Inline(), each, given.solver)
        # This term is zero. It carries the derivative by the start of a fixed parameter.
        starts = solution + (begun.starts - lax.stop_gradient(begun.starts))
        fitted, rows = plan.evaluated(each, placed(starts, plan.descent.places, shared))
        ratio = rows.reduced.unit / joint.unit
        gradient = total(scaled_twice(rows.point.gradient[:, places], ratio), live)
        held = begun.solver.space.locate(point, jnp.zeros_like(shared))
        return where(free, gradient, shared - held), fitted.x

    linear = jax.linearize(equations, x[jnp.argmax(live), places], data)[1]
    identity, still = jnp.eye(len(places), dtype=x.dtype), list(map(zero_like, data))
    matrix = jax.vmap(lambda unit: linear(unit, still)[0], out_axes=1)(identity)
    inverse, regular = inverse_of(matrix, joint.run.status == Status.CONVERGED)

    def moved(changes: list[Array]) -> Array:
        shift = -matvec(inverse, linear(jnp.zeros_like(point.x), changes)[0])
        return linear(shift, changes)[1]

    change = only_if(regular, moved, changes, regular)
    return for_rule(x, kept(change, live) + nan_unless_zero(~live[:, None], change))
