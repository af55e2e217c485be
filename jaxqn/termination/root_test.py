"""Whether every equation is zero to within its own rounding noise.

Most pass by the backward error of Oettli and Prager (1964): the residual is no more than rounding x
would change it. But terms that do not depend on x can cancel too, as in exp(x) - 1. The noise of
such an equation is measured, as the part of its change that the trapezoid rule cannot explain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import control
from jaxqn.arrays.ops import is_positive, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.problem.residuals import Residuals
from jaxqn.spaces.base import Space
from jaxqn.spaces.box import Box
from jaxqn.tracing import autodiff_modes

_MARGIN = 4  # on the noise
_WAY_BACK = 0.01  # the share of the way to the start
_FAR = 0.1  # of a variable
_PROBES = 16  # on each side


def holds(values: Array, noise: Array) -> Array:
    return jnp.all(jnp.abs(values) <= _MARGIN * where(noise < jnp.inf, noise, 0))


def way_back(x: Array, start: Array) -> tuple[Array, Array, Array]:
    """The points that `has_underflowed` needs."""
    return x, x + _WAY_BACK * (start - x), start


def has_underflowed(x: Array, start: Array, found: list[tuple[Array, Array]]) -> Array:
    """Whether an equation has only faded to zero, as exp(-x) does. Behind a root it rises.

    `found` has the values and the sizes of their terms. After a short way, rounding could hide the
    rise behind a multiple root.
    """
    (at_x, terms), (behind, _), (at_start, _) = found
    limits, far = jnp.finfo(at_x.dtype), jnp.any(jnp.abs(x - start) > _FAR * jnp.abs(x))
    least = jnp.minimum(limits.tiny / limits.eps**2, limits.eps**2 * jnp.abs(at_start))
    return far & jnp.any((at_x == 0) & (terms < least) & (jnp.abs(behind) < least))


class _Side(NamedTuple):
    """The last probe on one side, and what the probes up to it have shown of each equation."""

    x: Array
    values: Array
    noise: Array
    straight: Array  # its slope has changed too little to explain that noise


def measured_noise(residuals: Residuals, space: Space, x: Array, size: Array, eps: float) -> Array:
    """From ever longer probes: from the rounding of x, out to the cube root of eps times `size`.

    Noise is on both sides of x, and a jump on one alone. So the lesser of the two counts.
    """
    near = 2 * eps * where(is_positive(eps * jnp.abs(x)), jnp.abs(x), eps * size)
    far, direction = eps ** (1 / 3) * size, pseudorandom_like(x)

    def probe(side: Array, k: Array) -> Array:
        share = k.astype(x.dtype) / (_PROBES - 1)
        place = x + side * direction * near ** (1 - share) * far**share
        return jnp.clip(place, space.lower, space.upper) if isinstance(space, Box) else place

    def slope(at: Array, step: Array) -> Array:
        product = autodiff_modes.linearized(residuals.predict, at)
        assert product is not None
        return product(step)

    def on(side: Array) -> Array:
        def add(k: Array, last: _Side) -> _Side:
            here = probe(side, k)
            step, values = here - last.x, residuals.predict(here)
            first, second = jax.vmap(slope, (0, None))(jnp.stack([last.x, here]), step)
            error = jnp.abs(values - last.values - (first + second) / 2)
            noise = where(k > 0, jnp.maximum(last.noise, error), 0)
            rounding = eps * (jnp.abs(first) + jnp.abs(values))
            straight = last.straight & (noise < jnp.inf)
            straight &= (k == 0) | (jnp.abs(second - first) <= noise / _MARGIN + rounding)
            return _Side(here, values, where(straight, noise, last.noise), straight)

        zeros = jnp.zeros(residuals.program.outputs[0].shape, residuals.program.outputs[0].dtype)
        return control.repeat(_PROBES, add, _Side(x, zeros, zeros, zeros == 0)).noise

    return jnp.min(jax.vmap(on)(jnp.array([-1, 1], x.dtype)), axis=0)
