"""The residuals of a curve with errors in x too: each point's distance from it, in its own errors.

Orthogonal distance regression gives every point a shift in x as a further unknown. A shift affects
its own point alone, so it is eliminated there: all points seek their nearest place on the curve at
once. The Jacobian of the distances is then the Schur complement that ODRPACK forms, and gives the
same covariance (Boggs, Byrd and Schnabel, 1987).

Shifts are in units of the errors in x, and have one row for each coordinate of a point.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn.arrays import control
from jaxqn.arrays.ops import clip, select, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.arrays.trees import PyTree, separate
from jaxqn.arrays.varying import widened_like
from jaxqn.compat import jaxprs
from jaxqn.linalg.factorisations import solve_definite
from jaxqn.problem import observations
from jaxqn.problem.observations import Data
from jaxqn.tracing import autodiff_modes

Misfit = Callable[[Array], Array]  # from the shifts to each point's weighted residual in y

_MOST_STEPS = 200
_FIRST_STEP = 0.1  # in no special direction, so that a point does not stay on a maximum
_SMOOTH = 100  # times its rounding: a point with no more left to gain is not on a corner


class _Place(NamedTuple):
    """For each point."""

    shifts: Array
    misfit: Array
    slopes: Array

    @property
    def square(self) -> Array:
        return self.misfit**2 + _dot(self.shifts, self.shifts)

    @property
    def gradient(self) -> Array:
        """Of half the `square`."""
        return self.shifts + self.misfit[None] * self.slopes

    @property
    def distance(self) -> Array:
        """From the tangent here. At the nearest place it is exact, and so is its derivative."""
        stretch = jnp.sqrt(1 + _dot(self.slopes, self.slopes))
        return (self.misfit - _dot(self.slopes, self.shifts)) / stretch

    @property
    def step(self) -> Array:
        """To the nearest place on that tangent, which is the step of Gauss and Newton."""
        stretch = jnp.sqrt(1 + _dot(self.slopes, self.slopes))
        return -self.slopes * (self.distance / stretch)[None] - self.shifts

    @property
    def gain(self) -> Array:
        return -_dot(self.gradient, self.step)


class _Points(NamedTuple):
    misfit: Misfit
    x: Array  # in units of its errors, and zero where it has none
    y: Array  # in units of its errors
    moves: Array  # the coordinates that have an error

    @classmethod
    def of(cls, curve: Callable[[PyTree], Array], data: Data) -> "_Points":
        """`data.sigma_x` has an entry for each leaf of x, which is None if that is exact."""
        present, shape = observations.present(data), data.y.shape
        sound = lambda array: where(present, array, 1).ravel()
        y, sigma = sound(data.y), 1 if data.sigma is None else sound(data.sigma)
        filled = observations.filled(data.x, present)
        leaves, merge = separate(filled, [each is not None for each in data.sigma_x])
        errors = [jnp.nan_to_num(each) for each in data.sigma_x if each is not None]
        leading = [observations.other_axes(leaf, shape)[:1] == (0,) for leaf in leaves]  # type: ignore[index]

        def as_rows(arrays: list[Array]) -> Array:
            rows = lambda a, first: a.reshape(-1, y.size) if first else a.reshape(y.size, -1).T
            spread = (jnp.broadcast_to(a, b.shape) for a, b in zip(arrays, leaves, strict=True))
            return jnp.concatenate(list(map(rows, spread, leading)))

        def misfit(shifts: Array) -> Array:
            ends = np.cumsum([leaf.size // y.size for leaf in leaves])
            parts = zip(jnp.split(x + scale * shifts, ends[:-1]), leaves, leading, strict=True)
            moved = [(rows if first else rows.T).reshape(leaf.shape) for rows, leaf, first in parts]
            return where(present.ravel(), (curve(merge(moved)).ravel() - y) / sigma, 0)

        x, scale = as_rows(leaves), as_rows(errors)
        moves = (scale > 0) & present.ravel()[None]
        return cls(misfit, where(moves, x / where(moves, scale, 1), 0), y / sigma, moves)

    @property
    def probe(self) -> Array:
        """Shifts of order one, with no pattern."""
        return where(self.moves, pseudorandom_like(self.x.ravel()).reshape(self.x.shape), 0)

    def at(self, shifts: Array) -> _Place:
        misfit, slopes = _pointwise_derivatives(self.misfit, shifts)
        return _Place(shifts, misfit, where(self.moves, slopes, 0))

    def rounding(self, place: _Place) -> Array:
        """Of the `square`."""
        eps = jnp.finfo(place.misfit.dtype).eps
        error = eps * (jnp.abs(self.y) + jnp.sum(jnp.abs(place.slopes * self.x), axis=0))
        return error * (jnp.abs(place.misfit) + error) + eps * place.square


def distances(curve: Callable[[PyTree], Array], data: Data) -> Array:
    """Signed, and shaped like y. They are NaN in a gap, or if `curve` reads another point's x."""
    points = _Points.of(curve, data)
    found, smooth, failed = _without_derivative(lambda: _nearest(points))
    # One step of Newton's gives the shifts their last digits, and their derivatives.
    gradient, hessians = _pointwise_derivatives(lambda s: points.at(s).gradient, found.shifts)
    solve = jax.vmap(lambda matrix, b: solve_definite(matrix, b[:, None]), (2, 1))
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)[..., None]
    hessians = lax.stop_gradient(
        where(points.moves[None] & points.moves[:, None], hessians, identity)
    )
    regular = smooth & jnp.all(solve(hessians, lax.stop_gradient(gradient))[1] > 0, axis=1)
    step = solve(where(regular, hessians, identity), where(regular, gradient, 0))[0][..., 0].T
    distance = points.at(found.shifts - step).distance
    # At a corner of the curve no tangent gives the distance.
    shortfall = lax.stop_gradient(jnp.sign(distance) * jnp.sqrt(found.square) - distance)
    distance = where(failed, jnp.nan, distance + where(smooth, 0, shortfall))
    return where(observations.present(data), distance.reshape(data.y.shape), jnp.nan)


def coupling(curve: Callable[[PyTree], Array], data: Data) -> Array:
    """Shaped like y: 1 where a value of `curve` reads another point's x, and else 0."""
    points = _Points.of(curve, data)
    coupled = _is_coupled(points, points.at(jnp.zeros_like(points.x)))
    return coupled.astype(points.x.dtype).reshape(data.y.shape)


def _nearest(points: _Points) -> tuple[_Place, Array, Array]:
    """By Gauss-Newton steps, whose lengths come from a secant, and are cut until they descend.

    With the places come whether each is a smooth minimum, and whether its search has failed.
    """

    def step(state: tuple) -> tuple:
        place, length, _, count = state
        first = _FIRST_STEP * points.probe
        move = where(count == 0, 0, where(count == 1, first, length[None] * place.step))
        trial = points.at(place.shifts + move)
        lower = (trial.square < place.square) & jnp.isfinite(trial.gain) | (count == 0)
        slope = _dot(move, place.gradient)
        curvature = _dot(move, trial.gradient) - slope
        to_floor = where(curvature > 0, -slope, 0) / where(curvature > 0, curvature, 1)
        ratio = where(lower, clip(to_floor, 0.25, 4), clip(to_floor, 0.1, 0.5))
        ratio = where(to_floor > 0, ratio, where(lower, 2.0, 0.25))
        place, length = select(lower, trial, place), where(count < 2, 1, length * ratio)
        return place, length, length * place.gain > points.rounding(place), count + 1

    going = lambda state: (state[2].any() | (state[3] < 2)) & (state[3] < _MOST_STEPS)
    zeros = jnp.zeros_like(points.x)
    start = _Place(zeros, zeros[0], zeros), zeros[0], zeros[0] > 0, jnp.int32(0)
    place, _, unfinished, _ = control.while_loop(going, step, start)
    smooth = place.gain <= _SMOOTH * points.rounding(place)
    return place, smooth, unfinished | _is_coupled(points, place)


def _is_coupled(points: _Points, place: _Place) -> Array:
    """If the points are independent, any shifts change each misfit by its own slopes alone."""
    shifts, slopes = place.shifts, place.slopes
    probe = widened_like(points.probe, shifts)

    def forwards() -> Array:
        return jnp.abs(jax.jvp(points.misfit, (shifts,), (probe,))[1] - _dot(slopes, probe))

    def backwards() -> Array:
        pulled = jax.vjp(points.misfit, shifts)[1](probe[0])[0]
        return jnp.sum(jnp.abs(where(points.moves, pulled - slopes * probe[:1], 0)), axis=0)

    # A slope whose terms cancel has their rounding, so the mean slope sets a floor.
    sizes = jnp.sum(jnp.abs(slopes), axis=0)
    limit = math.sqrt(jnp.finfo(slopes.dtype).eps) * (sizes + jnp.mean(sizes))
    return autodiff_modes.first_allowed(forwards, backwards) > limit


def _pointwise_derivatives(
    function: Callable[[Array], Array], shifts: Array
) -> tuple[Array, Array]:
    """The misfits or a gradient, and their derivatives by each coordinate of their own point."""
    rows = jnp.eye(len(shifts), dtype=shifts.dtype)[..., None] * jnp.ones_like(shifts)[None]

    def forwards() -> tuple[Array, Array]:
        return jax.vmap(lambda row: jax.jvp(function, (shifts,), (row,)), out_axes=(None, 0))(rows)

    def backwards() -> tuple[Array, Array]:
        values, pull_back = jax.vjp(function, shifts)
        if values.ndim == 1:
            return values, pull_back(jnp.ones_like(values))[0]
        return values, jax.vmap(pull_back)(rows)[0]

    return autodiff_modes.first_allowed(forwards, backwards)


def _without_derivative(function: Callable[[], Any]) -> Any:
    """Whatever it closes over is held constant, so that its loop is never differentiated."""
    program, outputs = jax.make_jaxpr(function, return_shape=True)()
    constants = lax.stop_gradient(jaxprs.constants_of(program))
    leaves = jaxprs.interpret(program, [], constants=constants)
    return jax.tree.unflatten(jax.tree.structure(outputs), leaves)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)
