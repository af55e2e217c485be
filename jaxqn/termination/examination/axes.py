"""The directions to probe when there are few variables: every axis in turn.

Each axis is made conjugate to those before it, as in Gaussian elimination, and then probed. So
the curvatures that are read are the Hessian's pivots, all positive at a strict minimum, and each
is measured directly rather than left over from a difference of large numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, take, where
from jaxqn.arrays.pseudorandom import pseudorandom
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg.products import diagonal_matrix, dot, matvec, max_norm, norm, outer, vecmat
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.probe import (
    NEGLIGIBLE,
    REACH,
    TARGET,
    Line,
    Probe,
    Sample,
    Shape,
    first_step,
)

# The sum of the level directions is probed at full length, so at most this many of a parabola's
# probes are added to it. Only a saddle asks for more, and that many are enough to show it.
_MOST_CANCELLATION = 8


class Axes(NamedTuple):
    # The directions: one for each variable, then the sum of the level ones (since a saddle such as
    # x y is level along each axis), then Newton's step. A row that has been probed is scaled to a
    # curvature of 1. A level one is zero, unless it is a valley's, and then has the largest scale
    # that a curvature of 1 would allow.
    rows: Array
    # The part of each variable's curvature that the others cancel, in units of its size. Once its
    # direction has been probed, this holds all its curvature.
    cancelled: Array
    valley: Array  # its direction was level only because the other variables cancel its effect
    tangent: Array  # the present direction as it was before any correction
    flat: Array
    kinked: Array  # some direction has crossed a kink

    @property
    def newton_index(self) -> int:
        """The index of Newton's step, which comes after all other directions."""
        return self.flat.size + 1

    @classmethod
    def blank(cls, x: Array) -> "Axes":
        rows = jnp.zeros((x.size + 2, x.size), x.dtype)
        zeros, none = jnp.zeros_like(x), jnp.zeros_like(x, bool)
        return cls(rows, zeros, none, zeros, none, jnp.bool(False))

    @classmethod
    def begin(cls, at: Candidate) -> "Axes":
        rows = jnp.pad(diagonal_matrix(at.outwards(at.magnitude)), ((0, 2), (0, 0)))
        return cls.blank(at.point.x)._replace(rows=rows)

    def along_kink(self, at: Candidate, index: Array, sample: Sample) -> "Axes":
        """All axes anew, with no part across the kink that direction `index` has crossed."""
        fresh = Axes.begin(at)
        rows = fresh.rows - outer(matvec(fresh.rows, sample.y) / sample.curvature, sample.s)
        rows = where((self._numbers == index)[:, None], 0, rows)
        return fresh._replace(rows=rows, kinked=jnp.bool(True))

    def direction(self, at: Candidate, index: Array) -> Array:
        row = take(self.rows, index)
        tangent = at.space.tangent(at.point.x, row)
        if tangent is row:
            return row
        # A manifold has fewer directions than entries. The surplus ones project to rounding.
        is_rounding = max_norm(tangent / at.outwards(at.magnitude)) <= at.x_eps ** (1 / 3)
        return where(is_rounding & (index < self.flat.size), 0, tangent)

    def downhill(self, at: Candidate, index: Array, noise: Array) -> "Axes":
        """With direction `index` turned round if it is clearly uphill, to find any kink."""
        rise = dot(take(self.rows, index), at.space.project(at.point)) * first_step(noise, at.x_eps)
        turns = (rise > NEGLIGIBLE * noise) & (index < self.flat.size)
        turns = fusion_barrier(turns & ~at.any_on_a_bound(self._own(index)))
        return self._replace(
            rows=where((turns & (self._numbers == index))[:, None], -self.rows, self.rows)
        )

    def first_step(self, at: Candidate, index: Array, noise: Array) -> Array:
        return where(index < self.flat.size, first_step(noise, at.x_eps), 1)

    def line(self, at: Candidate, index: Array, sample: Sample) -> Line:
        own, combined = self._own(index), index == self.flat.size
        cross = where(self._numbers < index, self._along_rows(sample.y), 0)
        size = jnp.abs(at.outwards(at.magnitude))
        cancelling = norm(jnp.sqrt(self.cancelled) * (sample.s / size))
        return Line(
            cancelled=jnp.sum(where(own, self.cancelled, 0)),
            added_noise=at.eps * jnp.sqrt(jnp.abs(at.point.value)) * cancelling,
            recoverable=dot(cross, cross) / 2,
            unit=jnp.sum(where(own, 1 / size, 0)),
            one_sided=at.any_on_a_bound(own | combined & (sample.s != 0)),
            straight=~sample.clipped,
            combined=combined,
            fixed_reach=jnp.bool(False),
            may_kink=~self.kinked & ~combined,
        )

    def learn(
        self,
        at: Candidate,
        index: Array,
        probe: Probe,
        sample: Sample,
        shape: Shape,
        noise: Array,
    ) -> tuple["Axes", Array]:
        """The state once a direction is known or is to be corrected, and the next index."""
        n, number, cross = self.flat.size, self._numbers, self._along_rows(sample.y)
        parabola, level = shape.known & shape.parabola, shape.known & shape.level
        cancel = -(cross + where(number == n + 1, sample.slope, 0)) / sample.curvature
        cancel = where(parabola & (number > index), cancel, 0)
        cancel = where(number == n, clip(cancel, -_MOST_CANCELLATION, _MOST_CANCELLATION), cancel)
        # A level direction joins the sum at a length where its change is near the target, and
        # on the side that lowers the value.
        share = jnp.sqrt(TARGET * noise / jnp.maximum(sample.change, TARGET * noise))
        share *= jnp.abs(pseudorandom(index, noise.dtype))
        joins = level & (number == n) & (index < n)
        back = where(at.any_on_a_bound(self._own(index)), 0, -share)
        weights = fusion_barrier(where(joins, where(cross + sample.slope > 0, back, share), cancel))
        rows = where((weights != 0)[:, None], self.rows + outer(weights, sample.s), self.rows)

        on_floor = sample.s - vecmat(where(number < index, cross, 0), self.rows)
        chord = on_floor / where(probe.mirrored, -probe.step, probe.step)
        cancels = self.cancelled * probe.step**2 > TARGET * noise
        # A floor that bends away within the length of a probe may only seem to be a parabola.
        bends = parabola & (probe.corrections > 0)
        valley = self._own(index) & (level | bends) & ~shape.flat & cancels
        tangent = where(probe.corrections == 0, sample.s / probe.step, self.tangent)
        reach = jnp.minimum(probe.step, REACH)  # or a refit would drift far along a symmetry
        done = where(jnp.any(valley), tangent * (reach / jnp.sqrt(TARGET * noise)), 0)
        done = where(parabola, sample.s / jnp.sqrt(sample.curvature), done)
        rows = where((number == index)[:, None], where(shape.correct, chord, done), rows)

        cancelled = self.cancelled - where(parabola, cross * cancel, 0)[:n]
        cancelled += where(
            parabola & self._own(index), sample.curvature / probe.step / probe.step, 0
        )
        flat = self.flat | self._own(index) & shape.known & shape.flat
        none_level = (index == n - 1) & ~level & ~jnp.any(self.rows[n] != 0)
        learnt = Axes(rows, cancelled, self.valley | valley, tangent, flat, self.kinked)
        return learnt, index + 1 + none_level.astype(jnp.int32)

    def inflation(self, at: Candidate) -> Array:
        """Each variable's own curvature over its pivot, once all directions are known."""
        return self.cancelled * (self.rows.diagonal() / at.outwards(at.magnitude)) ** 2

    def _along_rows(self, gradient: Array) -> Array:
        """Its slope along each row, but for the valleys', which have no curvature to go by."""
        return where(jnp.pad(self.valley, (0, 2)), 0, matvec(self.rows, gradient))

    @property
    def _numbers(self) -> Array:
        return jnp.arange(len(self.rows), dtype=jnp.int32)

    def _own(self, index: Array) -> Array:
        return jnp.arange(self.flat.size, dtype=jnp.int32) == index
