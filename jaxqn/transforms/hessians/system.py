"""The linear system for the change of a solution, with a solution that is right or NaN.

In a valley of equal minima the Hessian is singular. Forward mode then gives the shortest change
of x, unless the change in the data tilts the valley. Reverse mode differentiates whatever stays
the same along the valley, by whatever does not tilt it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays import control, varying
from jaxqn.arrays.linalg import norm
from jaxqn.arrays.ops import seldom, where
from jaxqn.examination.site import scatter_like
from jaxqn.loop.state import Run, Solver
from jaxqn.status import Status
from jaxqn.transforms.hessians import dense, matrix_free
from jaxqn.transforms.hessians.near import Neighbourhood, Operator, Survey, positive

Push = Callable[[list[Array]], Array]  # the change of the gradient, for a change in the data

DENSE_SIZE = 256
_SAMPLES = 4
_TILT = 30  # times the flatness: the share of a push that may lie along a valley


def response(
    near: Neighbourhood, push: Push, data: list[Array], solver: Solver, run: Run
) -> tuple[Push, Array]:
    """The offset that answers a change in the data, and whether there is one."""
    fixed, method, learnt, data = lax.stop_gradient((near, solver.curvature, run.curvature, data))
    solved = run.status == Status.CONVERGED
    inverse: dense.Inverse | matrix_free.Inverse
    if near.solution.x.size <= DENSE_SIZE:
        inverse = dense.invert(fixed, solved)
    else:
        inverse = matrix_free.invert(fixed, method, learnt, solved)
    survey, hessian = inverse.survey, near.linearized()[1]

    n, dtype = survey.scale.size, survey.scale.dtype

    def solve(system: Operator, given: Array, blur: Array, shortest: bool) -> Array:
        b, alone = given[:n], lambda vector: system(jnp.pad(vector, (0, given.size - n)))[:n]
        x, excess = inverse.solve(alone, survey.scale * b, shortest)
        inconsistent = (excess > 0) & (norm(survey.scale * b) > blur)
        return where(inconsistent, jnp.nan, survey.scale * x)

    # The relative changes of the data ride along, since in a valley each mode has to see them.
    def forwards(system: Operator, given: Array) -> Array:
        largest = lambda: jnp.max(jnp.abs(given[n:]), initial=0)
        blur = survey.blur * seldom(survey.singular, largest, jnp.zeros((), dtype))
        return jnp.concatenate([solve(system, given, blur, shortest=True), given[n:]])

    def backwards(system: Operator, given: Array) -> Array:
        used = survey.singular & jnp.any(given[:n] != 0)
        tilting = seldom(
            used, lambda: _tilting(survey, push, data), jnp.zeros(given.size - n, bool)
        )
        riders = where(tilting, jnp.nan, given[n:])
        return jnp.concatenate([solve(system, given, survey.blur, shortest=False), riders])

    def system(given: Array) -> Array:
        offset = given[:n]
        return jnp.concatenate([hessian(offset) + survey.typical * near.normal(offset), given[n:]])

    def offset(changes: list[Array]) -> Array:
        riders = varying.summed_like(_entries(changes, dtype) / _sizes(data, dtype), survey.scale)
        given = jnp.concatenate([-push(changes), riders])
        found = control.linear_solve(system, given, forwards, backwards)[:n]
        axes = near.objective.program.ties.axes  # all these members have found the same
        return (
            varying.widened_like(lax.pmean(found, varying.ordered(axes)), survey.scale)
            if axes
            else found
        )

    return offset, survey.usable


def _entries(leaves: list[Array], dtype: Any) -> Array:
    parts = lambda leaf: (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
    return jnp.concatenate([part.ravel().astype(dtype) for leaf in leaves for part in parts(leaf)])


def _sizes(data: list[Array], dtype: Any) -> Array:
    return positive(jnp.abs(_entries(data, dtype)))


def _tilting(survey: Survey, push: Push, data: list[Array]) -> Array:
    """The entries of the data that push along the valley."""
    scale = survey.scale
    pull = lambda vector: _entries(jax.linear_transpose(push, data)(scale * vector)[0], scale.dtype)
    samples = [scatter_like(scale, seed) for seed in range(_SAMPLES)]
    pulls = jnp.abs(
        lax.map(pull, jnp.stack([survey.level / positive(norm(survey.level)), *samples]))
    )
    along, whole = pulls[0], jnp.max(pulls[1:], axis=0)
    tilts = along > _TILT * survey.flatness * whole
    tilts &= whole * _sizes(data, scale.dtype) > survey.blur
    return varying.summed_like(tilts, scale).astype(bool)
