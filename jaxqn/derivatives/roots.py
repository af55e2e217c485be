"""The derivative of a root by its data, from one solve with the equations' own Jacobian.

The Hessian of their sum of squares would square its condition number.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import separate
from jaxqn.derivatives.validity import only_if
from jaxqn.execution.tangents import for_rule, is_varied, zero_like
from jaxqn.linalg import rank
from jaxqn.linalg.products import matvec, max_norm, unrounded_products
from jaxqn.problem.residuals import Residuals
from jaxqn.tracing import autodiff_modes

_EQUILIBRATIONS = 8  # each takes the root of the spread in the sizes of the rows and columns


@jax.custom_jvp
def following(residuals: Residuals, x: Array, found: Array) -> Array:
    """x, as a root that moves with the data. Its derivative is NaN unless it is a simple one."""
    return x


@functools.partial(following.defjvp, symbolic_zeros=True)
@unrounded_products()
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (residuals, _, found), x = primals, following(*primals)
    varied = list(map(is_varied, jax.tree.leaves(tangents[0])))
    if not any(varied):
        return for_rule(x, zero_like(x))
    (data, merge), (changes, _) = separate(residuals, varied), separate(tangents[0], varied)
    change = autodiff_modes.linearized(lambda data: merge(data).predict(x), data)
    inverse, regular = inverse_of(residuals.derivatives(x)[1].T.astype(x.dtype), found)
    moved = lambda changes: -matvec(inverse, change(changes).astype(x.dtype)) if change else 0 * x
    return for_rule(x, only_if(regular & (change is not None), moved, changes, found))


def inverse_of(jacobian: Array, found: Array) -> tuple[Array, Array]:
    """With whether it is accurate, after the equilibration of Ruiz (2001). If not, it is I."""
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    usable = found & jnp.isfinite(jacobian).all()
    jacobian = where(usable, jacobian, identity)
    sizes = jnp.abs(lax.stop_gradient(jacobian))
    rows, columns = jnp.ones_like(sizes[:, :1]), jnp.ones_like(sizes[:1])
    for _ in range(_EQUILIBRATIONS):
        scaled = sizes * rows * columns
        rows *= rank.scale_for(scaled.max(1, keepdims=True))
        columns *= rank.scale_for(scaled.max(0, keepdims=True))
    scaled = jacobian * rows * columns
    least = rank.threshold(jnp.finfo(scaled.dtype).eps)
    regular = max_norm(jnp.linalg.inv(lax.stop_gradient(scaled))) * least < 1
    return jnp.linalg.inv(where(regular, scaled, identity)) * columns.T * rows.T, usable & regular
