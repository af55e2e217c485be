"""The directions to probe among many variables: a few dozen, in the memory of a few vectors.

Pseudo-random probes first find a unit for each variable, by equilibration (Ruiz, 2001). In those
units, conjugate gradients (Hestenes and Stiefel, 1952) build Newton's step from the gradient, and
then seek negative curvature from a pseudo-random vector. Each probe stands in for a Hessian-vector
product. Last, the variables that hardly responded are all moved a long way, to see which are flat.
One that is merely near zero keeps its slope, and is followed downhill until that ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.linalg.products import dot, max_norm
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.probe import (
    REACH,
    TARGET,
    Line,
    Probe,
    Sample,
    Shape,
    first_step,
)

_SAMPLES = 3  # in each of the two rounds that find the units
# The index at which each later part begins.
_NEWTON_SOLVE = 2 * _SAMPLES
_NEGATIVE_SEARCH = _NEWTON_SOLVE + 16
_FLAT_TEST = _NEGATIVE_SEARCH + 32
_SLOPE_TEST = _FLAT_TEST + 2  # the second probe moves only those that the first left in doubt
_NEWTON = _SLOPE_TEST + 1  # that test is repeated under one index

_UNIT_CURVATURE = 16 * TARGET  # of a probe that moves each variable by its unit, over the noise
_GROWTH = 16  # of each move along a slope over the last
_SOLVED = 0.01  # the residual at which conjugate gradients stop, against one variable's share


class Krylov(NamedTuple):
    unit: Array  # zero for a variable that a bound holds
    residual: Array  # in those units. While they are being found, the sum of the responses
    next_direction: Array
    newton: Array
    flat: Array

    @property
    def kinked(self) -> Array:
        """These directions cannot follow a kink."""
        return jnp.bool(False)

    @property
    def newton_index(self) -> int:
        """The index of Newton's step, which comes after all other directions."""
        return _NEWTON

    @classmethod
    def blank(cls, x: Array) -> "Krylov":
        zero = jnp.zeros_like(x)
        return cls(zero, zero, zero, zero, jnp.zeros_like(x, bool))

    @classmethod
    def begin(cls, at: Candidate) -> "Krylov":
        free, unit = (
            at.space.free(at.point),
            jnp.abs(at.outwards(at.largest_x)),
        )
        unit = unit if free is None else where(free, unit, 0)
        return cls.blank(unit)._replace(
            unit=unit, next_direction=unit * jnp.sign(pseudorandom_like(unit))
        )

    def direction(self, at: Candidate, index: Array) -> Array:
        return at.space.tangent(at.point.x, self.next_direction)

    def along_kink(self, at: Candidate, index: Array, sample: Sample) -> "Krylov":
        return self

    def downhill(self, at: Candidate, index: Array, noise: Array) -> "Krylov":
        return self

    def first_step(self, at: Candidate, index: Array, noise: Array) -> Array:
        least, next_direction = (
            first_step(noise, at.x_eps),
            _divided(self.next_direction, self.unit),
        )
        step = clip(
            jnp.sqrt(next_direction.size / dot(next_direction, next_direction)), least, REACH
        )
        return where(index < _SAMPLES, least, where(index < _FLAT_TEST, step, 1))

    def line(self, at: Candidate, index: Array, sample: Sample) -> Line:
        zero, last = jnp.zeros_like(sample.slope), index >= _FLAT_TEST
        yes, no = jnp.bool(True), jnp.bool(False)
        return Line(zero, zero, zero, zero, last, yes, combined=last, fixed_reach=last, may_kink=no)

    def learn(
        self,
        at: Candidate,
        index: Array,
        probe: Probe,
        sample: Sample,
        shape: Shape,
        noise: Array,
    ) -> tuple["Krylov", Array]:
        """The state once a direction is known, and the index of the next."""
        size, sampling = at.outwards(at.largest_x), index < _NEWTON_SOLVE
        unit, responses = self._sampled(index, sample, jnp.abs(size), noise)

        # The recurrence of Hestenes and Stiefel, which does not care how long the probe was.
        step, change = _divided(sample.s, unit), unit * sample.y / sample.curvature
        residual = self.residual - dot(self.residual, step) * change
        next_direction = dot(residual, change) * step - residual
        newton = self.newton - sample.slope / sample.curvature * sample.s
        newton = where(shape.parabola & ~sampling & (index < _NEGATIVE_SEARCH), newton, self.newton)

        solving = shape.parabola & (dot(residual, residual) > _SOLVED**2 / unit.size)
        next_part = where(index < _NEGATIVE_SEARCH, jnp.int32(_NEGATIVE_SEARCH), _FLAT_TEST)
        following = where(sampling | solving | (index >= _FLAT_TEST), index + 1, next_part)
        random, begins = pseudorandom_like(unit, following), following == _NEWTON_SOLVE
        start = where(begins, unit * at.space.project(at.point), where(unit > 0, random, 0))
        start, begins = _divided(start, max_norm(start)), begins | (following == _NEGATIVE_SEARCH)
        residual = where(begins, start, where(sampling, responses, residual))
        next_direction = unit * where(
            begins, -start, where(sampling, jnp.sign(random), next_direction)
        )
        next_direction = _divided(next_direction, max_norm(next_direction / size))

        flat = self._may_be_flat(at, index, sample, size, noise) & (following >= _FLAT_TEST)
        # A shortened probe proves nothing.
        flat &= (following < _SLOPE_TEST) | (probe.step == 1) | (sample.s == 0)
        downhill = where(flat, self._along_slopes(at, index, sample), 0)
        sloping = where(jnp.any(downhill != 0), jnp.int32(_SLOPE_TEST), _NEWTON)
        following = where(following >= _SLOPE_TEST, sloping, following)
        long_move = where(flat, REACH * size * jnp.abs(random), 0)
        long_move = where(following == _SLOPE_TEST, downhill, long_move)
        next_direction = where(
            following < _FLAT_TEST, next_direction, where(following < _NEWTON, long_move, newton)
        )
        residual = where(following < _FLAT_TEST, residual, 0)  # or `debug_nans` could find a 0 / 0
        return Krylov(unit, residual, next_direction, newton, flat), following

    def _along_slopes(self, at: Candidate, index: Array, sample: Sample) -> Array:
        """A longer move for each variable whose slope has lasted, and that no bound has stopped."""
        kept = 1 + sample.y / at.point.gradient
        lasts = where(index == _SLOPE_TEST, kept > 1 / _GROWTH, jnp.abs(kept - 1) < REACH)
        lasts &= jnp.abs(sample.s) > jnp.abs(self.next_direction) / 2
        return where(lasts, -_GROWTH * jnp.sign(at.point.gradient) * jnp.abs(sample.s), 0)

    def _sampled(
        self, index: Array, sample: Sample, size: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The units, which change at the end of a round, and the responses within the round."""
        length = where(sample.change < jnp.inf, max_norm(_divided(sample.s, self.unit)), 0)
        responses = self.residual + _divided(jnp.abs(self.unit * sample.y), length)
        equilibrated = self.unit * (
            jnp.sqrt(_SAMPLES * _UNIT_CURVATURE * noise / size.size) / responses**0.5
        )
        ends = (index == _SAMPLES - 1) | (index == _NEWTON_SOLVE - 1)
        unit = where(ends & (self.unit > 0), jnp.fmin(equilibrated, size), self.unit)
        return unit, where(ends, 0, responses)

    def _may_be_flat(
        self, at: Candidate, index: Array, sample: Sample, size: Array, noise: Array
    ) -> Array:
        """The variables whose gradient has not grown in response to the probes so far."""
        slope = at.point.gradient
        soft = (2 * size.size**0.5 * self.unit >= jnp.abs(size)) | (self.unit == 0)
        unresponsive = (jnp.abs(slope + sample.y) <= 2 * jnp.abs(slope)) & (sample.change < jnp.inf)
        unresponsive &= jnp.sign(slope + sample.y) * jnp.sign(slope) >= 0
        unresponsive = self.flat & where(sample.s == 0, index == _SLOPE_TEST, unresponsive)
        return where(
            index < _FLAT_TEST, soft & (jnp.abs(slope * size) <= TARGET * noise), unresponsive
        )


def _divided(vector: Array, size: Array) -> Array:
    return where(size > 0, vector / size, 0)
