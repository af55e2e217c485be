"""A product of manifolds, one for each leaf of x.

Gradients, directions and stored curvature are all kept in each manifold's frame, where the metric
is the dot product. So the formulas of Euclidean space apply unchanged.

See Absil, Mahony and Sepulchre (2008), and for BFGS, Huang, Absil and Gallivan (2018).
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import is_positive, where
from jaxqn.arrays.trees import PyTree, is_traced, node, static
from jaxqn.compat import fingerprint
from jaxqn.data.layout import Layout
from jaxqn.linalg.products import dot, matmul, max_norm, norm
from jaxqn.manifolds import Euclidean, Manifold
from jaxqn.problem.objective import Point
from jaxqn.spaces.base import Ray, Secant, Space
from jaxqn.status import Status, first_of


@node
class Riemannian(Space):
    factors: tuple[Manifold, ...] = static()
    layout: Layout = static()
    anchor: Array | None = None  # where the `fixed` variables stay
    programs: tuple = static(default=())  # what the user's own manifolds did when they were given

    unconstrained: ClassVar[bool] = False

    def _pieces(self, *vectors: Array) -> list[tuple[Manifold, list[Array]]]:
        parts = zip(self.factors, *map(self.layout.split, vectors), strict=True)
        return [(m, [piece.reshape(m.shape) for piece in pieces]) for m, *pieces in parts]

    def _each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """`function(manifold, *pieces)` on every factor, joined into one vector."""
        with jax.default_matmul_precision("highest"):
            images = [function(m, *pieces).ravel() for m, pieces in self._pieces(*vectors)]
        return jnp.concatenate(images).astype(self.layout.dtype)

    def offsets(self, x: Array) -> Array:
        return jnp.stack([m.offset(*piece) for m, piece in self._pieces(x)])

    @property
    def tolerance(self) -> float:
        """A start this near is taken to be rounded, by its dtype or by printing four digits."""
        return max(1e-3, 4 * self.layout.eps)

    def anchored(self, x: Array) -> Self:
        return self if self.fixed is None else dataclasses.replace(self, anchor=x)

    def _held(self, x: Array) -> Array:
        return x if self.anchor is None else where(self.fixed, self.anchor, x)

    def enter(self, x: Array) -> tuple[Array, Array]:
        off = jnp.isfinite(x).all() & ~jnp.all(self.offsets(x) <= self.tolerance)
        projected = self._each(lambda m, x: m.project(x), x)
        return where(off, x, self._held(projected)), first_of((off, Status.OFF_MANIFOLD))

    def adapt(self, point: Point) -> Point:
        gradient = self._each(lambda m, x, g: m.frame_gradient(x, g), point.x, point.gradient)
        return point._replace(gradient=self.unfixed(gradient))

    def gradient(self, point: Point) -> Array:
        return self._each(lambda m, x, w: m.from_frame(x, w), point.x, point.gradient)

    def frame(self, x: Array) -> Callable[[Array], Array]:
        return lambda w: self._each(lambda m, x, w: m.from_frame(x, w), x, self.tangent(x, w))

    def restricted(self, x: Array, rows: Array) -> Array:
        identity = jnp.eye(x.size, dtype=x.dtype)
        along = matmul(jax.vmap(self.frame(x))(identity), rows)
        sizes = jax.lax.stop_gradient(self.pooled(jax.vmap(norm)(along)))
        normal = identity - jax.vmap(self.tangent, (None, 0))(x, identity)
        return jnp.hstack([along, normal * where(is_positive(sizes), sizes, 1)[:, None]])

    def dimension(self, x: Array) -> Array:
        """The trace of the projection on the tangent space."""

        def diagonal(m: Manifold, x: Array) -> Array:
            if isinstance(m, Euclidean):
                return jnp.ones_like(x)
            places = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape)
            unit = lambda k: (places == k).astype(x.dtype)
            return jax.lax.map(lambda k: dot(unit(k), m.tangent(x, unit(k))), places.ravel())

        return jnp.round(jnp.sum(self.unfixed(self._each(diagonal, x)))).astype(jnp.int32)

    def pooled(self, sizes: Array) -> Array:
        largest = lambda m, v: v if isinstance(m, Euclidean) else jnp.full_like(v, jnp.max(v))
        return self._each(largest, sizes)

    def tangent(self, x: Array, vector: Array) -> Array:
        return self.unfixed(self._each(lambda m, x, v: m.tangent(x, v), x, vector))

    def tangential(self, x: Array, vector: Array) -> Array:
        return self.tangent(x, vector)

    def confine(self, point: Point, direction: Array) -> Array:
        return self.tangential(point.x, direction)

    def longest_step(self, direction: Array) -> Array:
        # Further on, a retraction wraps round a compact manifold or leaves working precision.
        curved = lambda m, w: jnp.zeros_like(w) if isinstance(m, Euclidean) else w
        return np.pi / max_norm(self._each(curved, direction))

    def move(self, point: Point, direction: Array, step: Array) -> Array:
        return self._retract(point.x, step * direction)

    def locate(self, point: Point, offset: Array) -> Array:
        return self._retract(point.x, self.tangential(point.x, offset))

    def _retract(self, x: Array, vector: Array) -> Array:
        return self._held(self._each(lambda m, x, w: m.retract(x, m.from_frame(x, w)), x, vector))

    def transport(self, x: Array, y: Array) -> Callable[[Array], Array] | None:
        def carry(m: Manifold, x: Array, y: Array, w: Array) -> Array:
            return w if m.parallel else m.to_frame(y, m.transport(x, y, m.from_frame(x, w)))

        if all(m.parallel for m in self.factors):
            return None
        return functools.partial(self._each, carry, x, y)

    def secant(self, old: Point, new: Point, ray: Ray, step: Array) -> Secant:
        carry = self.transport(old.x, new.x) or (lambda vector: vector)
        direction, before = carry(ray.direction), carry(old.gradient)
        path = functools.partial(self.move, old, ray.direction)
        _, velocity = jax.jvp(path, (step,), (jnp.ones_like(step),))
        velocity = self._each(lambda m, x, v: m.to_frame(x, v), new.x, velocity)
        # An exponential map often has no derivative at the zero vector, where every run begins.
        slope = dot(new.gradient, where(jnp.isfinite(velocity), velocity, direction))
        s, y = step * direction, new.gradient - before
        return Secant(s, y, dot(s, y), before, slope, step * ray.slope, step * slope, bent=False)

    def magnitude(self, x: Array) -> Array:
        size = lambda m, x: jnp.abs(x) if isinstance(m, Euclidean) else jnp.ones_like(x)
        return self._each(size, x)


def product(layout: Layout, manifold: PyTree, fixed: Any = None) -> Riemannian:
    """The space for one manifold, or for a pytree of them in which None means Euclidean."""
    try:
        given = layout.structure.flatten_up_to(manifold)
    except (TypeError, ValueError):
        given = [manifold] * len(layout.shapes)
    factors = []
    leaves = zip(given, layout.names("x0"), layout.shapes, layout.dtypes, layout.sizes, strict=True)
    for factor, name, shape, dtype, size in leaves:
        if not (factor is None or isinstance(factor, Manifold)):
            raise TypeError(
                "`manifold` must be a `jaxqn.manifolds.Manifold`, or a pytree of them shaped like "
                f"`x0`, but it is {manifold!r:.80}."
            )
        if factor is not None and tuple(factor.shape) != shape:
            raise ValueError(
                f"`manifold` {factor} has points of shape {factor.shape}, but `{name}` has shape "
                f"{shape}."
            )
        is_euclidean = factor is None or type(factor) is Euclidean
        if dtype.kind == "c" and not is_euclidean:
            raise ValueError(f"`manifold` {factor} has real points, but `{name}` is complex.")
        factors.append(Euclidean(size) if factor is None or is_euclidean else factor)
    if fixed is not None:
        _check_fixed(layout, factors, fixed)
    own = [factor for factor in factors if type(factor).__module__ != Manifold.__module__]
    programs = tuple(_fingerprint(factor, layout.dtype) for factor in own)
    return Riemannian(tuple(factors), layout, programs=programs, fixed=fixed)


def _fingerprint(manifold: Manifold, dtype: Any) -> Hashable:
    """Like an objective, a manifold may read something that has changed since the last call."""

    def uses(x: Array, v: Array) -> list[Array]:
        m = manifold
        pairs = m.tangent, m.retract, m.to_frame, m.from_frame, m.frame_gradient
        return [m.project(x), m.offset(x), m.transport(x, v, v), *(use(x, v) for use in pairs)]

    point = jax.ShapeDtypeStruct(tuple(manifold.shape), dtype)
    return fingerprint.with_data(jax.make_jaxpr(uses)(point, point))


def _check_fixed(layout: Layout, factors: list[Manifold], fixed: Any) -> None:
    for name, factor, part in zip(layout.names("x0"), factors, layout.split(fixed), strict=True):
        if type(factor) is not Euclidean and (is_traced(part) or part.any() != part.all()):
            raise ValueError(
                f"`fixed` must hold all of `{name}` or none of it, since it lies on {factor}, and "
                "must not be traced. Give its name."
            )


@jax.jit
def _offsets(space: Riemannian, x0: PyTree) -> Array:
    return space.offsets(space.layout.flatten(x0))


def check_start(space: Riemannian, x0: Any) -> None:
    """Refuse a start that is known to be off the manifold."""
    if is_traced(x0):
        return
    with jax.ensure_compile_time_eval():
        offsets = np.asarray(_offsets(space, x0))
    for name, factor, offset in zip(space.layout.names("x0"), space.factors, offsets, strict=True):
        if offset > space.tolerance:
            raise ValueError(
                f"`{name}` is at a distance of {offset:.3g} from `manifold` {factor}. Start on it, "
                "for example from its `project(x0)` or `random_point(key)`."
            )
