"""The objective of a fit: a sum of losses of the weighted residuals of a model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import cond_any_lane, where
from jaxqn.arrays.trees import node, static
from jaxqn.arrays.varying import widened_like
from jaxqn.linalg.products import norm, row_products
from jaxqn.problem import losses
from jaxqn.problem.jacobians import patch_nonfinite_jacobian
from jaxqn.problem.losses import Terms
from jaxqn.problem.objective import Objective, Point
from jaxqn.problem.observations import Observations
from jaxqn.tracing import autodiff_modes
from jaxqn.tracing.long_rows import ravelling
from jaxqn.tracing.programs import Traced


class Jacobian(NamedTuple):
    """The residuals and their derivatives at a point. All are weighted, and zero in the gaps."""

    residual: Array
    rows: Array  # one for each parameter
    terms: Terms
    unusable: Array  # the observations whose value or derivative is not finite


class Linearization(NamedTuple):
    """What a step of Levenberg and Marquardt needs to know of a point."""

    point: Point
    gauss_newton: Array  # the matrix 2 JᵀJ, in the form that the step's linear solver takes


@node
class Residuals(Objective):
    """A traced model with its observations. The value is in units of `observed.unit` squared."""

    observed: Observations
    f_scale: Any  # None unless the loss is robust
    # If these are given, differences within them replace the derivatives that are not finite.
    bounds: tuple[Array, Array] | None
    loss: str = static()

    def __call__(self, x: Array) -> tuple[Array, Array, None]:
        local = self.jacobian(x)
        return self._total(local.terms), _gradient(local).astype(x.dtype), None

    @property
    def aux_shapes(self) -> None:
        return None

    def evaluate(self, x: Array) -> Point:
        """By one reverse pass. The Jacobian is formed only where that gives no finite gradient."""

        def in_reverse() -> Point:
            value, gradient = jax.value_and_grad(self.value)(widened_like(x, self.program.x_type))
            lost = jnp.isfinite(value) & ~jnp.isfinite(gradient).all()
            gradient = cond_any_lane(lost, lambda: self.gradient(x), gradient)
            return Point(x, value.astype(x.dtype), gradient, None)

        return autodiff_modes.first_allowed(in_reverse, lambda: self.point(x))

    def linearize(self, x: Array, model: Callable[[Array, float], Array]) -> Linearization:
        """`model(rows, factor)` gives the form in which factor JᵀJ is wanted."""
        local = self.jacobian(x)
        value, gradient = self._total(local.terms).astype(x.dtype), _gradient(local).astype(x.dtype)
        weight = local.terms.weight
        rows = local.rows if weight is None else local.rows * jnp.sqrt(weight)[None]
        return Linearization(Point(x, value, gradient, None), model(rows, 2).astype(x.dtype))

    def value(self, x: Array) -> Array:
        return self._total(self._terms(self.predict(x))[1])

    def predict(self, x: Array) -> Array:
        return ravelling(self.plain)(x)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The model's values and their Jacobian, as they are before any weight or loss."""
        values, rows = Traced.__call__(self, x)
        rows = self.observed.kept(rows)
        if self.bounds is None:
            return values, rows
        return patch_nonfinite_jacobian(self.predict, x, values, rows, self.bounds)

    def term_sizes(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """The model's values, and the size of each weighted residual's terms in the variables.

        `sizes` are those of the variables. A term is a derivative times such a size.
        """
        values, rows = self.derivatives(x)
        return values, jax.vmap(norm, 1)(self.observed.weighted(rows) * sizes[:, None])

    def without_rows(self, x: Array) -> "Tabulated":
        """What can stand in for it at x, where no derivative is needed."""
        values = self.predict(x)
        return self.tabulated((values, jnp.zeros((0, values.size), values.dtype)))

    def unpatched(self) -> "Residuals":
        """It leaves derivatives that are not finite as they are, and so has smaller programs."""
        return dataclasses.replace(self, bounds=None)

    def tabulated(self, derivatives: Any) -> "Tabulated":
        """What can stand in for it at the point of those `derivatives`."""
        return Tabulated(None, derivatives, self.observed, self.f_scale, self.bounds, self.loss)  # type: ignore[arg-type]

    def jacobian(self, x: Array) -> Jacobian:
        values, rows = self.derivatives(x)
        residual, terms = self._terms(values)
        unusable = ~(jnp.isfinite(terms.value) & jnp.isfinite(rows).all(0))
        return Jacobian(residual, self.observed.weighted(rows), terms, unusable)

    def _terms(self, values: Array) -> tuple[Array, Terms]:
        observed = self.observed
        residual = observed.weighted(values - observed.y)
        if self.loss == "linear":
            return residual, losses.squares(residual)
        if self.loss == "poisson":
            terms = losses.poisson(observed.kept(values), observed.y)
        else:
            terms = losses.robust(self.loss, residual, self.f_scale / observed.unit)
        return residual, jax.tree.map(observed.kept, terms)

    def _total(self, terms: Terms) -> Array:
        total, observed = jnp.sum(terms.value), self.observed
        return total if observed.present is None else where(observed.size > 0, total, jnp.nan)


@node
class Tabulated(Residuals):
    """It holds no model. So a program that takes it serves all models with data of its shape."""

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        values, rows = self.data
        return values, rows

    def predict(self, x: Array) -> Array:
        return self.data[0]


def _gradient(local: Jacobian) -> Array:
    return 2 * row_products(local.rows, local.terms.slope[None])[:, 0]
