"""Levenberg and Marquardt's method, as one more curvature and search of the one loop.

The objective is a sum of squares r.r, and its aux is the Gauss-Newton matrix 2 J^T J.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxqn.arrays.linalg import diagonal_matrix, matvec, outer, solve_definite
from jaxqn.arrays.ops import once, where
from jaxqn.arrays.trees import node
from jaxqn.curvature import model
from jaxqn.curvature.base import Aim, Curvature, Pair, Restart
from jaxqn.curvature.direct import Direct
from jaxqn.search.base import MAX_TRIALS, Search, Trial
from jaxqn.solve.methods import Method

_FIRST_DAMPING = 0.1  # against the diagonal: cautious, since the start may be poor
_LEAST_GAIN = 1e-4  # the share of its promise that a step must keep
_FASTEST_RELEASE = 0.1  # the factor on the damping after a perfect step


class Equations(NamedTuple):
    matrix: Array
    stiffness: Array  # the diagonal that damps the step


@node
class GaussNewton(Direct):
    def init(self, x: Array) -> Any:
        return Equations(jnp.eye(x.size, dtype=x.dtype), jnp.full_like(x, jnp.nan))

    def advance(self, state: Any, pair: Pair, restart: Restart, aim: Aim) -> tuple[Any, Array]:
        assert aim.radius is not None
        B = where(restart.now, diagonal_matrix(1 / restart.diagonal()), aim.point.aux)
        # Remembering past stiffness keeps a parameter from escaping where the model goes flat.
        # At the start there is no past, and the size of each parameter stands in for it.
        x = aim.point.x
        relative = where(x == 0, 0, aim.point.value / x / x)
        past = where(jnp.isnan(state.stiffness), relative, state.stiffness)
        stiffness = jnp.maximum(where(aim.new, past / 2, past), aim.point.aux.diagonal())
        damping = aim.radius * where(restart.now, B.diagonal(), stiffness)
        diagonal = B.diagonal() + damping
        scale = once(where(diagonal > 0, diagonal, 1) ** -0.5)
        coupled = ~jnp.eye(len(B), dtype=bool)
        if aim.free is not None:
            coupled &= aim.free[:, None] & aim.free
        A = where(coupled, B * outer(scale, scale), jnp.eye(len(B), dtype=B.dtype))
        step, _ = solve_definite(A, (scale * aim.gradient)[:, None])
        return Equations(B, stiffness), scale * step[:, 0]

    def apply(self, state: Any, vector: Array) -> Array:
        return model.solve(state.matrix, vector, positive=True)

    def expect(self, state: Any, s: Array) -> tuple[Array, Array]:
        return matvec(state.matrix, s), jnp.zeros((), s.dtype)


class Damping(NamedTuple):
    step: Array  # always 1
    weight: Array
    rejections: Array


@dataclasses.dataclass(frozen=True)
class Damped(Search):
    """Damp less after a step that did what the model promised, and more after one that did not."""

    steers: ClassVar[bool] = True

    def begin(self, dtype: DTypeLike) -> Damping:
        return Damping(jnp.ones((), dtype), jnp.asarray(_FIRST_DAMPING, dtype), jnp.int32(0))

    def radius(self, state: Damping) -> Array:
        return state.weight

    def judge(self, state: Damping, trial: Trial) -> tuple[Damping, Array, Array]:
        share = trial.share_of_promise()
        accepted = share > _LEAST_GAIN
        rejections = where(accepted, 0, state.rejections + 1)
        nielsen = jnp.maximum(_FASTEST_RELEASE, 1 - (2 * share - 1) ** 3)
        factor = where(accepted, nielsen, 4 * rejections)
        weight = jnp.maximum(factor * state.weight, jnp.finfo(share.dtype).eps)
        return Damping(state.step, weight, rejections), accepted, rejections >= MAX_TRIALS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marquardt(Method):
    search: Search = Damped()

    guarded: ClassVar[bool] = False

    def curvature(self, h0: Any, size: int) -> Curvature:
        return GaussNewton(None, formula=None, descend=True)
