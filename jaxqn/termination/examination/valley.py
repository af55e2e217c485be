"""Following a curved valley, to see whether its floor falls, or leads to infinity.

A straight probe soon climbs the valley's wall, and a search stalls there although much may be left
to gain. So the floor is traced as a profile likelihood is (Bates and Watts, 1988): a stride along
the valley, a refit across it, and then a stride that is twice as long.

The strides are measured in the *leading* variable, which changes most for its size. The first side
is outwards, where it grows. If the floor is level there, the second side goes on halving it. A
symmetry stays level. A run-off rises gradually, and a hinge abruptly.

Halving never crosses zero, and the floor may turn back in the variable that the refit holds, as
y = x² does in y. So if the second side gets halfway to zero, a third goes through it, and holds the
leading variable instead. This change of parameter is that of numerical continuation (Rheinboldt
and Burkardt, 1983).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import clip, select, where
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg.products import dot, matvec, max_norm, outer, vecmat
from jaxqn.termination.examination.axes import Axes
from jaxqn.termination.examination.candidate import Candidate
from jaxqn.termination.examination.noise import Noise, of_terms
from jaxqn.termination.examination.probe import LARGE, NEGLIGIBLE, REAL_FALL, TARGET, Sample
from jaxqn.termination.examination.refit import MOST_PROBES, Refit, moved, step_between

_MOST_VALLEYS = 3
_OUT, _IN, _THROUGH = 1, 2, 3  # the sides of a valley
_FIRST_STRIDE = 0.05  # as a share of the leading variable
_STRIDES, _MOST_STRIDES = 6, 128  # on a side, and on one that gives a reason to go on
_MOST_GROWTH = 3  # of a stride over the last, whose refit may have shortened it
_OUTWARDS = 2  # the factor on the leading variable, out to which a run-off must be level
_MOST_BEND = 5  # the slope of 1 / x grows by a little less when x is halved
_COLLAPSE = 16  # times smaller than after the last stride
# The factors between which a run-off's rise grows in a stride. The first admits a floor that tends
# to its limit as slowly as 1 / log x.
_GRADUAL = 1.05, 32
# After k gradual rises in a row, a run-off's floor must have risen by this / k² times the noise.
# Two rises then need four times what a probe aims at. The square is empirical: k alone missed more.
_SURE_RISE = 16 * TARGET
_TAKING_PART = 0.25  # of the largest effect in a valley
_STILL_LEADING = 1e-3  # the same share, over a whole side, along which effects change much


class Valley(NamedTuple):
    """Its points are not offsets from x, which would lose their digits far inwards."""

    sides: Array  # the present side, plus 4 for each earlier valley
    waiting: Array  # `Axes.inflation`, of the valleys whose last side is yet to end
    open: Array  # this valley's floor is level outwards
    leading: Array  # marks that variable
    slopes: Array  # of each variable against it, in the last stride
    floor: Array  # where that stride ended
    floor_change: Array  # in the value
    lowest: Array  # of the probes on this side
    lowest_change: Array
    strides: Array
    rises: Array  # how many strides in a row have risen gradually
    returns: Array  # the side is over, and the next probe is `lowest` again
    refit: Refit

    @classmethod
    def blank(cls, x: Array) -> "Valley":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        none, no, refit = jnp.int32(0), jnp.bool(False), Refit.blank(x)
        return cls(none, zeros, no, zeros > 0, zeros, x, zero, x, zero, none, none, no, refit)

    def target(self, at: Candidate) -> Array:
        """The next probe in the variables that can move, and zero in the others."""
        return where(at.scalable, where(self.returns, self.lowest, self.refit.target), 0)

    def advance(
        self,
        under_way: Array,
        sample: Sample,
        at: Candidate,
        axes: Axes,
        noise: Noise,
        deepest: Array,
    ) -> tuple["Valley", Array, Array]:
        """The next state or the first; whether it has a target; and whether it found a run-off.

        `deepest` is the least factor on the leading variable.
        """
        onward, over, runs_off = self._read(sample, at, noise, deepest)
        goes_on = fusion_barrier(under_way & ~over)
        inwards = under_way & self._is_on(_OUT)
        nears_zero = self._of_leading(self.refit.target / at.outwards(at.magnitude)) < 1 / 2
        stays = inwards | self._is_on(_IN) & nears_zero
        # After a valley's last side, the count goes to the next multiple of 4, and begins outwards.
        sides = where(under_way, where(stays, self.sides + 1, (self.sides | 3) + 1 + _OUT), _OUT)
        waiting = where(_is_largest(self.waiting) & ~stays, 0, self.waiting)
        waiting = fusion_barrier(where(under_way, waiting, _valleys(at, axes)))
        another = (sides < 4 * _MOST_VALLEYS) & jnp.any(waiting > 0)
        fresh = _first_stride(sides, waiting, at, axes)._replace(open=inwards & onward.open)
        # A side that has drifted into another valley rises for that one's reasons. That takes two
        # large effects that cancel. One alone is of a variable like 1 / x³, which balances x.
        effects = _effects(self.refit.target - at.point.x, at, axes)
        drift = jnp.max(where(_is_largest(effects), 0, effects))
        runs_off &= self._of_leading(effects) > _STILL_LEADING * drift
        return select(goes_on, onward, fresh), goes_on | another, under_way & runs_off

    def taking_part(self, at: Candidate, axes: Axes) -> Array:
        """The variables whose effects cancel in the present valley."""
        effects = _effects(_row(self.waiting, axes), at, axes)
        return effects > _TAKING_PART * jnp.max(effects)

    def _read(
        self, sample: Sample, at: Candidate, measured: Noise, deepest: Array
    ) -> tuple["Valley", Array, Array]:
        """The state after a probe, whether the side is over, and whether in a run-off."""
        x, rise, inwards = self.refit.target, sample.change, ~self._is_on(_OUT)
        refit, on_floor = self.refit.read(
            sample, at.space.project(at.point) + sample.y, measured, self._logged(at)
        )
        onward = select(on_floor, self._strode(refit, at), self._replace(refit=refit))
        factor = jnp.sum(where(self._logged(at), x / at.point.x, 0))
        # The noise grows with the terms that cancel. A fall that it could explain would lead the
        # run out along a symmetry, so for a fall every variable counts.
        noise = measured.size * jnp.maximum(factor, 1)
        most_noise = jnp.maximum(noise, measured.size * max_norm(x / at.outwards(at.largest_x)))
        lower = fusion_barrier(rise < jnp.minimum(self.lowest_change, -NEGLIGIBLE * most_noise))
        lowest, least = select(lower, (x, rise), (self.lowest, self.lowest_change))
        has_fallen = least < 0

        # A stride rounds every term anew, which the short probes of the noise may not have done.
        noise = jnp.fmax(noise, of_terms(measured, at) / TARGET)
        is_level = (rise < NEGLIGIBLE * noise) & (factor > _OUTWARDS)
        seeks_rise = inwards & self.open & ~has_fallen
        falling = lower & (rise < self.floor_change - REAL_FALL * noise)
        risen = rise > where(seeks_rise, LARGE * noise, TARGET * noise)
        rising = (onward.rises > 1) & (rise > NEGLIGIBLE * noise)
        has_reason = falling | seeks_rise & (rising | (factor > deepest))
        enough = (onward.strides >= _STRIDES) & ~has_reason
        # A refit that drives the logarithm far down has found no floor, but would cross zero.
        collapsed = jnp.any(self._logged(at) & (_COLLAPSE * x / self.floor < 1))
        on_floor &= ~collapsed
        over = (
            collapsed & (rise <= refit.change)
            | on_floor & (risen | enough | (onward.strides >= _MOST_STRIDES))
            | sample.clipped
        )
        over = fusion_barrier(over | (onward.refit.probes >= MOST_PROBES))
        onward = onward._replace(
            open=where(on_floor & ~inwards, is_level | self.open & ~risen, self.open),
            lowest=lowest,
            lowest_change=least,
            returns=over & has_fallen,
        )
        # The floor may level off inwards before it is far above the noise. The more strides in a
        # row have risen, the less height it takes to rule out refits that fell short of the floor.
        has_risen = rising & ((onward.rises**2).astype(rise.dtype) * rise > _SURE_RISE * noise)
        runs_off = seeks_rise & has_risen & (factor < 1 / 2)
        return onward, over & ~has_fallen | self.returns, on_floor & runs_off

    def _strode(self, refit: Refit, at: Candidate) -> "Valley":
        """The state that goes on from a refit that has reached the floor."""
        x, logged = refit.x, self._logged(at)
        chord, strides = step_between(self.floor, x, logged), self.strides + 1
        slopes = chord / self._of_leading(chord)
        # If each variable is a power or the logarithm of the leading one, then their slopes change
        # by the same factor at each halving or doubling.
        bend = slopes / self.slopes
        bend = where((bend > 1 / _MOST_BEND) & (bend < _MOST_BEND), bend, 1)
        growth = clip(
            self._stride(strides, at) / self._of_leading(chord), -_MOST_GROWTH, _MOST_GROWTH
        )
        target = moved(x, growth * chord * bend, logged)
        # Too long a row of R is found out by a step, but too short a one would pass for the floor.
        scale = clip(jnp.nan_to_num(jnp.abs(where(logged, x / target, target / x))), 1, 2)
        least, most = (bound * self.floor_change for bound in _GRADUAL)
        return self._replace(
            slopes=slopes,
            floor=x,
            floor_change=refit.change,
            strides=strides,
            rises=where((refit.change > least) & (refit.change < most), self.rises + 1, 0),
            refit=Refit.begin(refit.factor * scale[None], x, target),
        )

    def _of_leading(self, vector: Array) -> Array:
        return jnp.sum(where(self.leading, vector, 0))

    def _is_on(self, side: int) -> Array:
        return self.sides & 3 == side

    def _logged(self, at: Candidate) -> Array:
        return self.leading & at.still_large & (at.point.x != 0) & ~self._is_on(_THROUGH)

    def _stride(self, count: Array, at: Candidate) -> Array:
        """In the leading variable or its logarithm, after that many others."""
        length = _FIRST_STRIDE * jnp.exp2(count.astype(self.slopes.dtype))
        plain = length * self._of_leading(at.outwards(at.largest_x))
        length = where(jnp.any(self._logged(at)), jnp.minimum(length, math.log(2)), plain)
        return where(self._is_on(_OUT), length, -length)


def _valleys(at: Candidate, axes: Axes) -> Array:
    """`Axes.inflation` for each direction that is to be followed, and zero for the others."""
    inflation = axes.inflation(at)
    return where((axes.valley | at.is_valley(inflation)) & at.scalable, inflation, 0)


def _effects(move: Array, at: Candidate, axes: Axes) -> Array:
    """The root of the curvature that each variable's part of the move would have by itself."""
    return jnp.abs(move / at.outwards(at.magnitude)) * jnp.sqrt(axes.cancelled)


def _row(waiting: Array, axes: Axes) -> Array:
    """The direction of the valley in which most cancels."""
    return vecmat(_is_largest(waiting).astype(waiting.dtype), axes.rows[: waiting.size])


def _first_stride(sides: Array, waiting: Array, at: Candidate, axes: Axes) -> Valley:
    x, row, own = at.point.x, _row(waiting, axes), _is_largest(waiting)
    blank = Valley.blank(x)._replace(sides=sides, waiting=waiting)
    through = blank._is_on(_THROUGH)
    # If the valley's own variable is small, the second side has already held it through zero.
    repeats = through & own & ~at.still_large
    leading = _is_largest(where(repeats, 0, jnp.abs(row / at.outwards(at.largest_x))))
    blank = blank._replace(leading=leading)
    logged = blank._logged(at)
    unit = where(logged, x, 1)
    slopes = row / unit / blank._of_leading(row / unit)
    # One variable is held, so each row gives up its part along the valley.
    rows, held = axes.rows[: x.size], where(through, leading, own).astype(x.dtype)
    across = where(at.scalable[None], rows - outer(matvec(rows, held) / dot(row, held), row), 0)
    target = moved(x, blank._stride(blank.strides, at) * slopes, logged)
    return blank._replace(slopes=slopes, refit=Refit.begin(across / unit[None], x, target))


def _is_largest(vector: Array) -> Array:
    return jnp.arange(vector.size, dtype=jnp.int32) == jnp.argmax(vector).astype(jnp.int32)
