"""Residuals whose Jacobian is too large to form at each step, and so is used through products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import cond_any_lane
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.arrays.trees import node
from jaxqn.arrays.varying import widened_like
from jaxqn.problem.jacobians import in_batches, patch_nonfinite_jacobian
from jaxqn.problem.objective import Point
from jaxqn.problem.residuals import Residuals
from jaxqn.tracing import autodiff_modes
from jaxqn.tracing.long_rows import with_sums_written_out

Linear = Callable[[Array], Array]

_MOST_ENTRIES = 2**26  # of a Jacobian and its triangle that may be formed if products fail
_SAMPLES = 16  # for a norm. Its relative error is about 1 / sqrt(2 * _SAMPLES)


@node
class MatrixFree(Residuals):
    """Its program gives the model's values alone."""

    def __call__(self, x: Array) -> tuple[Array, Array, None]:
        terms = self._terms(self.predict(x))[1]
        pull_back = jax.linear_transpose(self._linearized(x), x)
        gradient = 2 * pull_back(terms.slope)[0]
        return self._total(terms), gradient, None

    @property
    def may_factorise(self) -> bool:
        """Whether there is room for the Jacobian, should products not serve."""
        size = self.program.x_type.size
        return (self.observed.y.size + size) * size <= _MOST_ENTRIES

    def evaluate(self, x: Array) -> Point:
        point = with_sums_written_out(self.point)(widened_like(x, self.program.x_type))
        point = point._replace(x=x)
        if not self.may_factorise:
            return point
        lost = jnp.isfinite(point.value) & ~jnp.isfinite(point.gradient).all()
        by_rows = lambda: Residuals.__call__(self, x)[1]
        return point._replace(gradient=cond_any_lane(lost, by_rows, point.gradient))

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        values, rows = self.predict(x), self.observed.kept(in_batches(self.predict, x))
        if self.bounds is None:
            return values, rows
        return patch_nonfinite_jacobian(self.predict, x, values, rows, self.bounds)

    def term_sizes(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        product = self._linearized(x)
        return self.predict(x), row_norms(lambda signs: product(sizes * signs), x)

    def product(self, x: Array) -> Linear:
        """With the Jacobian J, weighted so that 2 JᵀJ is the Gauss-Newton matrix."""
        product, weight = self._linearized(x), self._terms(self.predict(x))[1].weight
        return product if weight is None else lambda vector: jnp.sqrt(weight) * product(vector)

    def _linearized(self, x: Array) -> Linear:
        linear = autodiff_modes.linearized(self.predict, x := widened_like(x, self.program.x_type))
        if linear is None:
            raise TypeError("JAX cannot differentiate the model. Use `minimize` with a `jac`.")
        return lambda vector: self.observed.weighted(linear(widened_like(vector, x)))


def row_norms(product: Linear, like: Array) -> Array:
    """From products with vectors of pseudo-random signs (Bekas, Kokiopoulou and Saad, 2007)."""

    signs = lambda k: widened_like(jnp.sign(pseudorandom_like(like, k)), like)

    def add(k: Array, norms: Array) -> Array:
        return jnp.hypot(norms, product(signs(k)) * _SAMPLES**-0.5)

    image = jax.eval_shape(product, like)
    return control.repeat(_SAMPLES, add, jnp.zeros(image.shape, image.dtype))
