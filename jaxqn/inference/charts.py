"""The points near x that stay on a manifold or on the active constraints, by their free variables.

At a minimum, the Hessian of the objective along such a chart is the reduced Hessian of the
Lagrangian, whichever chart it is.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import either, where
from jaxqn.arrays.trees import node
from jaxqn.linalg.elimination import Elimination
from jaxqn.linalg.products import matmul, matvec
from jaxqn.problem.constraints import evaluate, values_of
from jaxqn.problem.objective import Objective, Point
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Feasible


@node
class Chart:
    """It stands in for the objective, as a function of variables v that equal x at x."""

    objective: Objective
    space: Space
    x: Array
    normals: Elimination  # the entries of v that are basic in it have no effect

    @classmethod
    def at(cls, objective: Objective, space: Space, x: Array, eps: float) -> "Chart":
        if isinstance(space, Feasible):
            point = evaluate(objective, x, differentiable=True)
            active = space.is_on_a_limit(point, eps**0.5)
            valid = jnp.all(active | (space.limits.excess(point.constraints.values) == 0))
            x = where(valid, x, jnp.nan)
            return cls(objective, space, x, space.eliminated(point, active, eps))
        identity = jnp.eye(x.size, dtype=x.dtype)
        normals = identity - jax.vmap(space.tangential, (None, 0))(x, identity).T
        ones = jnp.ones_like(normals)
        return cls(objective, space, x, Elimination.of(normals, ones[0], eps, terms=ones))

    def place(self, v: Array) -> Array:
        """x, as a function of v."""
        x, space = self.x, self.space
        if not isinstance(space, Feasible):
            offset = matvec(self.normals.null_basis(jnp.ones(x.size, bool)), v - x)
            return space.locate(Point(x, x[0], jnp.zeros_like(x), None), offset)
        # Along the tangent, and then by one step of Newton's back to the constraints.
        along = x + matvec(self.normals.null_basis(space.is_movable(x)), v - x)
        drift = values_of(self.objective, along) - values_of(self.objective, x)
        return along - self.normals.solution(drift)

    def point(self, v: Array) -> Point:
        value = lambda v: self.objective.value(self.place(v)).astype(v.dtype)
        return Point(v, *jax.value_and_grad(value)(v), None)

    def gradient(self, v: Array) -> Array:
        return self.point(v).gradient

    def hessian(self, v: Array) -> Array:
        matrix = jax.jacrev(self.gradient)(v)
        return (matrix + matrix.T) / 2

    @property
    def jacobian(self) -> Array:
        """Of x by v."""
        return jax.jacrev(self.place)(self.x)

    def embedded(self, covariance: Array, on_bound: Array) -> Array:
        """That of x, from that of v. An entry has the doubts of those that it depends on."""
        columns, variances = self.jacobian, covariance.diagonal()
        depends = lambda marked: jnp.any((columns != 0) & marked[None], axis=1)
        unknown = depends(jnp.isnan(variances)) | on_bound | jnp.isnan(self.x)
        open_ = depends(jnp.isinf(variances)) & ~unknown
        matrix = matmul(matmul(columns, where(jnp.isfinite(covariance), covariance, 0)), columns.T)
        matrix = where(either(unknown | open_), jnp.nan, (matrix + matrix.T) / 2)
        return where(jnp.eye(len(matrix), dtype=bool) & open_[None], jnp.inf, matrix)
