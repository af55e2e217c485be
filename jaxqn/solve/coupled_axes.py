"""Solving for the members of a named axis, when the objective couples them through x.

If they hold one start and one function, such as a loss that is summed over them, they all make the
same run. If not, their variables are joined in one problem, whose value is the sum of theirs.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import control, varying
from jaxqn.arrays.ops import take, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.arrays.trees import PyTree, node
from jaxqn.arrays.varying import Axes
from jaxqn.data.layout import Layout
from jaxqn.derivatives import implicit
from jaxqn.execution.task import Task
from jaxqn.loop.state import Run
from jaxqn.problem.objective import Objective, Point
from jaxqn.solve import options
from jaxqn.solve.methods import OWLQN
from jaxqn.solve.starts import search
from jaxqn.spaces.box import Box
from jaxqn.spaces.orthant import Orthant
from jaxqn.spaces.riemannian import Riemannian
from jaxqn.status import Status
from jaxqn.termination.gradient_test import GradientTest
from jaxqn.tracing import collectives
from jaxqn.tracing.programs import Traced

_NEARBY = 0.01  # of each variable: how far from the start the members' functions are compared


def solve(task: Task) -> Run:
    coupling = task.objective.program.coupling
    if task.starts is not None:
        if coupling.axes:
            raise ValueError("`starts` cannot go with a collective of x over a named axis.")
        return implicit.solve(task, search.solve)
    if coupling.apart:
        return _joined(task)
    if not coupling.untyped:
        return implicit.solve(task)
    # Room for the joined problem would cost a data-parallel one its memory many times over.
    otherwise = _joined if coupling.of_vmap else _refused
    return control.cond(_is_one(task), lambda: implicit.solve(task), lambda: otherwise(task))


def _is_one(task: Task) -> Array:
    """Whether all members hold the same start, options and function."""
    objective, solver, x, *_ = task = lax.stop_gradient(task)
    space, x = solver.space, solver.space.enter(x)[0]
    offset = space.tangential(x, _NEARBY * where(x == 0, 1, jnp.abs(x)) * pseudorandom_like(x))
    nearby = space.move(Point(x, x[0], jnp.zeros_like(x), None), offset, jnp.ones_like(x[0]))
    held = jax.tree.leaves((x, solver, task.curvature, objective.value(nearby)))
    axes = objective.program.coupling.untyped
    return jnp.stack([collectives.agree(jnp.asarray(leaf), axes) for leaf in held]).all()


def _refused(task: Task) -> Run:
    return task.finish(task.start())._replace(status=jnp.int32(Status.MEMBERS_DIFFER))


@node
class _Joined(Objective):
    """The sum of the members' objectives. Its x is their variables, one member after another."""

    @property
    def axes(self) -> Axes:
        return self.program.coupling.apart | self.program.coupling.untyped

    @property
    def count(self) -> int:
        return math.prod(map(lax.axis_size, self.axes))

    def __call__(self, x: Array) -> PyTree:
        value, gradient, aux = Traced.__call__(self, x)
        return self._total(value), self.gathered(gradient), aux

    def value(self, x: Array) -> Array:
        return self._total(self.plain(self.own(x))[0])

    def _unmuted(self, x: Array) -> PyTree:
        return Traced._unmuted(self, self.own(x))

    def own(self, vector: Array) -> Array:
        return take(vector.reshape(self.count, -1), lax.axis_index(varying.ordered(self.axes)))

    def gathered(self, vector: Array) -> Array:
        names = varying.ordered(self.axes)
        mine = jnp.arange(self.count, dtype=jnp.int32) == lax.axis_index(names)
        return lax.psum(where(mine[:, None], vector[None], 0), names).ravel()

    def _total(self, value: Array) -> Array:
        coupling = self.program.coupling
        return lax.psum(
            value, varying.ordered(coupling.untyped | coupling.apart & varying.axes_of(value))
        )


def _joined(task: Task) -> Run:
    objective, solver, x, *_ = task
    space, rule, joined = (
        solver.space,
        solver.termination,
        _Joined(objective.program, objective.data),
    )
    if isinstance(space, Riemannian) or solver.callback is not None:
        return _refused(task)
    of_all = lambda leaf: joined.gathered(jnp.broadcast_to(leaf, x.shape))
    least = lambda limit: lax.pmin(lax.stop_gradient(limit), varying.ordered(joined.axes))
    settings: dict[str, Any] = {"maxiter": least(rule.maxiter), "maxfun": least(rule.maxfun)}
    if isinstance(rule, GradientTest):
        settings["gtol"] = least(rule.gtol)
    if isinstance(space, Box):
        settings |= {"lower": of_all(space.lower), "upper": of_all(space.upper)}
    if isinstance(space, Orthant):
        settings["method"] = OWLQN(of_all(space.l1))
    start = of_all(x)
    whole = options.build(Layout.of(start), rule.eps, **settings).solver
    length, of_x = solver.history_length, solver.history_of_x
    whole = dataclasses.replace(whole, history_length=length, history_of_x=of_x)
    run = implicit.solve(Task(joined, whole, start))

    x, history = joined.own(run.point.x), run.history
    if history is not None and history.x is not None:
        history = history._replace(x=jax.vmap(joined.own)(history.x))
    value, gradient, aux = Traced.__call__(objective, x)
    return _refused(task)._replace(
        point=space.adapt(Point(x, value.astype(x.dtype), gradient, aux)),
        nit=run.nit,
        nfev=run.nfev,
        status=run.status,
        history=history,
        flat=None if run.flat is None else joined.own(run.flat),
    )
