"""A few dozen directions among many variables, in the memory of a few vectors.

Scattered probes first find a unit for each variable. In those units, conjugate gradients from the
gradient build Newton's step, and from a scattered vector they seek negative curvature. Last, the
variables that showed no response are all moved a long way at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.linalg import dot, max_norm
from jaxqn.arrays.ops import clip, where
from jaxqn.examination.probe import REACH, Line, Probe, Reading, Shape, first_step
from jaxqn.examination.site import Site, scatter_like

_SAMPLES = 3  # in each of the two rounds that find the units
# The index at which each later part begins.
_DESCENT = 2 * _SAMPLES
_SEARCH = _DESCENT + 16
_SUSPECTS = _SEARCH + 32
_NEWTON = _SUSPECTS + 1

_ENERGY = 1024  # the curvature of a probe in which every variable moves by its unit, over the noise
_SOLVED = 0.01  # of the first residual's share in one variable


class Krylov(NamedTuple):
    unit: Array
    residual: Array  # in those units. While they are being found, the sum of the responses
    heading: Array
    newton: Array
    flat: Array

    count = _NEWTON

    @classmethod
    def blank(cls, x: Array) -> "Krylov":
        zero = jnp.zeros_like(x)
        return cls(zero, zero, zero, zero, jnp.zeros_like(x, bool))

    @classmethod
    def begin(cls, site: Site) -> "Krylov":
        free = site.space.free(site.point)
        unit = jnp.abs(site.outwards(site.largest_x))
        unit, zero = unit if free is None else where(free, unit, 0), jnp.zeros_like(unit)
        return cls(
            unit, zero, unit * jnp.sign(scatter_like(unit)), zero, jnp.zeros(unit.shape, bool)
        )

    def direction(self, site: Site, index: Array) -> Array:
        return site.space.tangent(site.point.x, self.heading)

    def first_step(self, site: Site, index: Array, noise: Array) -> Array:
        least = first_step(noise, site.x_eps)
        in_units = where(self.unit > 0, self.heading / self.unit, 0)
        step = clip(jnp.sqrt(self.unit.size / dot(in_units, in_units)), least, REACH)
        return where(index < _SAMPLES, least, where(index < _SUSPECTS, step, 1))

    def line(self, site: Site, index: Array, seen: Reading) -> Line:
        zero, last = jnp.zeros_like(seen.slope), index == _SUSPECTS
        return Line(
            zero, zero, zero, one_sided=last, straight=jnp.bool(True), mixed=last, brief=last
        )

    def learn(
        self, site: Site, index: Array, probe: Probe, seen: Reading, shape: Shape, noise: Array
    ) -> tuple["Krylov", Array]:
        """Take in a direction whose shape is known. Return the index of the next as well."""
        size, n = site.outwards(site.largest_x), self.unit.size
        gradient, share = site.space.project(site.point), _ENERGY * noise / n
        sampling, usable = index < _DESCENT, jnp.isfinite(seen.change)

        length = max_norm(where(self.unit > 0, seen.s / self.unit, 0))
        response = self.residual + where(
            usable & (length > 0), jnp.abs(self.unit * seen.y) / length, 0
        )
        rescale = (index == _SAMPLES - 1) | (index == _DESCENT - 1)
        balanced = self.unit * (jnp.sqrt(_SAMPLES * share) / jnp.sqrt(response))
        unit = where(rescale & (self.unit > 0), jnp.fmin(balanced, jnp.abs(size)), self.unit)

        # The recurrence of Hestenes and Stiefel, which does not care how long the probe was.
        step, change = where(unit > 0, seen.s / unit, 0), unit * seen.y / seen.curvature
        residual = self.residual - dot(self.residual, step) * change
        heading = dot(residual, change) * step - residual
        newton = self.newton - seen.slope / seen.curvature * seen.s
        newton = where(shape.parabola & ~sampling & (index < _SEARCH), newton, self.newton)
        going = sampling | shape.parabola & (dot(residual, residual) > _SOLVED**2 / n)
        following = where(going, index + 1, where(index < _SEARCH, jnp.int32(_SEARCH), _SUSPECTS))
        following = where(index == _SUSPECTS, _NEWTON, following)

        scattered = scatter_like(unit, following)
        fresh = where(following == _DESCENT, unit * gradient, where(unit > 0, scattered, 0))
        fresh = fresh / jnp.maximum(max_norm(fresh), jnp.finfo(fresh.dtype).tiny)
        begins = (following == _DESCENT) | (following == _SEARCH)
        residual = where(begins, fresh, where(sampling, where(rescale, 0, response), residual))
        heading = unit * where(
            following < _DESCENT, jnp.sign(scattered), where(begins, -fresh, heading)
        )
        heading = heading / jnp.maximum(max_norm(heading / size), jnp.finfo(fresh.dtype).tiny)

        # A variable that matters pushes back. One that has drifted off only fades further.
        slope = site.point.gradient
        suspect = ((unit == jnp.abs(size)) | (unit == 0)) & (jnp.abs(slope * size) <= share)
        nudge = where(suspect, REACH * size * jnp.abs(scattered), 0)
        heading = where(following == _SUSPECTS, nudge, where(following == _NEWTON, newton, heading))
        flat = (index == _SUSPECTS) & (seen.s != 0) & (jnp.abs(slope + seen.y) <= jnp.abs(slope))
        return Krylov(unit, residual, heading, newton, flat & usable), following
