"""The Jacobian of a model, as one row for each parameter."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn.arrays.ops import clip, cond_any_lane, is_positive, where
from jaxqn.arrays.varying import widened_like
from jaxqn.compat.errors import NO_DERIVATIVE
from jaxqn.data.layout import Layout
from jaxqn.linalg.products import diagonal_matrix, vecmat
from jaxqn.tracing import autodiff_modes, sparse_tangents
from jaxqn.tracing.long_rows import ravelling

_ROWS_AT_ONCE = 256  # of a Jacobian in reverse mode, each of which keeps the model's whole tape
_SPARSE_SIZES = range(7, 33)  # parameters: fewer gain little, and more take long to compile


def with_jacobian(predict: Callable, layout: Layout, vector: Array) -> tuple[Array, Array]:
    """The values and their Jacobian, in forward mode if the model allows it."""
    flat = ravelling(lambda vector: predict(layout.unflatten(vector)))
    if vector.size in _SPARSE_SIZES:
        with contextlib.suppress(sparse_tangents.Dense, *NO_DERIVATIVE):
            return jax.jit(lambda: sparse_tangents.with_jacobian(flat, vector), inline=True)()
    return autodiff_modes.first_allowed(
        lambda: _forward(flat, vector), lambda: _reverse(flat, vector)
    )


def in_the_cheaper_mode(function: Callable, vector: Array, count: int) -> tuple[Array, Array]:
    """The `count` values and their Jacobian, in reverse mode if they are fewer than the inputs."""
    ways = lambda: _forward(function, vector), lambda: _reverse(function, vector)
    return autodiff_modes.first_allowed(*(ways[::-1] if count < vector.size else ways))


def without_jacobian(predict: Callable, layout: Layout, vector: Array) -> tuple[Array]:
    return (predict(layout.unflatten(vector)),)


def in_batches(function: Callable, vector: Array) -> Array:
    """The Jacobian by many variables, a few at a time, since each needs all the model's arrays."""
    places = jnp.arange(vector.size, dtype=jnp.int32)
    unit = lambda place: widened_like((places == place).astype(vector.dtype), vector)
    along = lambda place: jax.jvp(function, (vector,), (unit(place),))[1]
    return autodiff_modes.first_allowed(
        lambda: lax.map(along, places, batch_size=_ROWS_AT_ONCE),
        lambda: _reverse(function, vector)[1],
    )


def _forward(function: Callable, vector: Array) -> tuple[Array, Array]:
    along = lambda direction: jax.jvp(function, (vector,), (widened_like(direction, vector),))
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(vector.size, dtype=vector.dtype))


def _reverse(function: Callable, vector: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(function, vector)
    places = jnp.arange(values.size, dtype=jnp.int32)
    unit = lambda place: widened_like((places == place).astype(values.dtype), values)
    gradient = lambda place: pull_back(unit(place))[0]
    if values.size <= _ROWS_AT_ONCE:
        return values, jax.vmap(gradient)(places).T
    return values, lax.map(gradient, places, batch_size=_ROWS_AT_ONCE).T


def patched(program: Callable, x: Array) -> tuple[Array, Array]:
    """For a program that gives its values with their Jacobian, and has no bounds."""
    values, rows = program(x)
    return patch_nonfinite_jacobian(lambda x: program(x)[0], x, values, rows, (-jnp.inf, jnp.inf))


def patch_nonfinite_jacobian(
    predict: Callable[[Array], Array], x: Array, values: Array, rows: Array, bounds: tuple
) -> tuple[Array, Array]:
    """The values, and the Jacobian with differences where autodiff gives no number for those.

    For example, autodiff gives NaN for d/dp of (0 / p) ** q, since the chain rule has 0 times inf.
    When the fit itself is differentiated, the model is taken as linear in x at such observations.
    """
    varied, (x, bounds) = x, lax.stop_gradient((x, bounds))

    def differences() -> tuple[Array, Array]:
        lost = ~jnp.isfinite(rows) & jnp.isfinite(values)[None]
        known = lambda array: where(jnp.isfinite(array), array, 0)
        # A parameter's own size says little if it is near zero or has an offset. So the step is
        # first a share of what would take the model through its range.
        spread = jnp.max(jnp.abs(known(values - jnp.nanmean(values))))
        by_size = where(is_positive(jnp.abs(x)), jnp.abs(x), 1)
        by_effect = (spread / jnp.max(jnp.abs(known(rows)), axis=1)).astype(x.dtype)
        eps = max(float(jnp.finfo(array.dtype).eps) for array in (x, values))
        steps = [
            jnp.maximum(eps ** (1 / 3) * size, 4 * eps * jnp.abs(x))
            for size in (by_effect, by_size)
        ]
        offsets = jnp.stack([jnp.stack([step, -step]) for step in map(diagonal_matrix, steps)])
        spread_out = lambda vector: jnp.broadcast_to(vector, offsets.shape)
        points = spread_out(x) + where(jnp.isfinite(offsets), offsets, 0)
        points = lax.stop_gradient(clip(points, *map(spread_out, bounds)))
        heights = jax.vmap(predict)(jnp.concatenate([x[None], points.reshape(-1, x.size)]))
        centre, heights = heights[0], heights[1:].reshape(2, 2, *rows.shape)
        widths = jnp.sum(points[:, 0] - points[:, 1], axis=-1, keepdims=True)
        first, second = (heights[:, 0] - heights[:, 1]) / where(widths == 0, 1, widths)
        first = where(widths[0] == 0, jnp.nan, first)
        found = where(jnp.isfinite(first), first, where(widths[1] == 0, 0, second))
        patched = lax.stop_gradient(where(lost, found.astype(rows.dtype), rows))
        # These terms are zeros. They carry the derivatives, which autodiff would give as NaN.
        change = lambda array: known(array - lax.stop_gradient(array)).astype(rows.dtype)
        linear = lax.stop_gradient(values) + change(centre) + vecmat(change(varied), known(patched))
        affected = lost.any(0)
        return where(affected, linear, values), where(affected[None], patched + change(found), rows)

    # A sum is far quicker than `lost.any()`.
    total = jnp.sum(where(jnp.isfinite(values)[None], jnp.abs(rows), 0))
    return cond_any_lane(~jnp.isfinite(total), differences, (values, rows))
