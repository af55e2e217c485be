"""Error bars from the curvature of a log-likelihood: always the true one, never BFGS's estimate."""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxqn.arrays.ops import clip, either, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.arrays.trees import PyTree, is_traced, transfers_on_purpose
from jaxqn.data import intake, precision
from jaxqn.data.layout import Layout
from jaxqn.data.per_variable import fixed_mask
from jaxqn.execution import opaque
from jaxqn.execution.contexts import in_any_context
from jaxqn.inference.charts import Chart
from jaxqn.inference.factors import Factors
from jaxqn.linalg.factorisations import conjugate_rows, solve_definite
from jaxqn.linalg.products import gram, matvec, outer
from jaxqn.linalg.rank import NullSpace, hessian_error, unit_scale
from jaxqn.problem.constraints import constrained
from jaxqn.problem.objective import Objective
from jaxqn.spaces import box, riemannian
from jaxqn.spaces.base import Space
from jaxqn.spaces.feasible import Feasible, Limits
from jaxqn.tracing.trace import Source

# A parameter that its gradient would move by this many standard errors is not at an optimum.
_MOST_OFFSET = 0.03
# But a solver cannot find a gain of up to this many times the noise in the value.
_HIDDEN_GAIN, _NOISE_SAMPLES = 16, 5


def covariance(
    fun: Callable[..., Array],
    x: PyTree,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    fixed: Any = None,
    constraints: PyTree = None,
    manifold: PyTree = None,
) -> Array:
    """The inverse Hessian of the negative log-likelihood `fun(x, *args)` at its minimum `x`.

    `fun` may also give a term for each observation.

    Rows are in the order of `jax.tree.leaves(x)`, each leaf ravelled. A parameter that the data
    do not determine has variance inf. One that is on `lower` or `upper`, or whose gradient shows
    that it is not at an optimum, has NaN, and the others are then conditional on it. One that
    is `fixed`, as in `minimize`, has zero. With `constraints` or a `manifold`, the covariance lies
    within those that are active at `x`. It is NaN if `x` violates a constraint.

    >>> sample = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> fun = lambda mean: jnp.sum((sample - mean) ** 2) / 2
    >>> print(jaxqn.covariance(fun, 3.0).round(4))
    [[0.25]]
    """
    bounds = {"lower": lower, "upper": upper, "fixed": fixed}
    return _assess(fun, x, args, constraints=constraints, manifold=manifold, **bounds)[0]


def standard_errors(fun: Callable[..., Array], x: PyTree, args: Any = (), **bounds: Any) -> PyTree:
    """The roots of the diagonal of `covariance`, shaped like `x`.

    >>> fun = lambda p: 2 * (p["a"] - 1) ** 2 + 0 * p["b"]
    >>> errors = jaxqn.standard_errors(fun, {"a": 1.0, "b": 0.0})
    >>> print(errors["a"].round(4), errors["b"])
    0.5 inf
    """
    return _assess(fun, x, args, **bounds)[1]


@transfers_on_purpose
def confidence_intervals(
    fun: Callable[..., Array], x: PyTree, args: Any = (), level: float = 0.95, **bounds: Any
) -> tuple[PyTree, PyTree]:
    """The lower and upper ends of Wald's intervals, each shaped like `x`.

    >>> low, high = jaxqn.confidence_intervals(lambda x: x**2 / 2, 0.0)
    >>> print(f"{low:.2f} {high:.2f}")
    -1.96 1.96
    """
    x, multiplier = intake.start(x, "x"), quantile(level, None)
    return intervals(x, standard_errors(fun, x, args, **bounds), multiplier)


def summed(fun: Callable, depth: int = 0, note: Callable = lambda shape: None) -> Callable:
    """A function with its terms added up. They come first in that many nested pairs.

    `note` is told their shape.
    """

    def total(output: Any, depth: int) -> Any:
        if depth and isinstance(output, tuple | list) and output:
            return total(output[0], depth - 1), *output[1:]
        if not isinstance(output, jax.Array | np.ndarray):
            note(())
            return output  # for `Objective` to take or to refuse
        note(output.shape)
        return jnp.sum(output) if output.ndim else output

    return (lambda x, *args: total(fun(x, *args), depth)) if callable(fun) else fun


def total_of(fun: Callable, layout: Layout, args: Any) -> Objective:
    return Objective.of(summed(fun), layout, args, source=Source("fun", fun))


def real_layout(x: PyTree, name: str = "x") -> Layout:
    if (layout := Layout.of(x, name)).is_complex:
        raise ValueError(f"`{name}` must be real. Split complex parameters into two real parts.")
    return layout


def region(layout: Layout, lower: Any = None, upper: Any = None, fixed: Any = None) -> box.Box:
    return box.Box(*box.bounds(layout, lower, upper), fixed=fixed_mask(layout, fixed))


@in_any_context()
def _assess(
    fun: Callable[..., Array],
    x: PyTree,
    args: Any,
    constraints: PyTree = None,
    manifold: PyTree = None,
    **bounds: Any,
) -> tuple[Array, PyTree]:
    """The covariance and the standard errors."""

    def at(x: PyTree, x_error: float) -> tuple[Array, PyTree]:
        layout = real_layout(x)
        objective = constrained(total_of(fun, layout, args), constraints, layout, args)
        space = space_of(layout, Limits.of(objective, constraints), manifold, bounds)
        if isinstance(space, riemannian.Riemannian):
            riemannian.check_start(space, x)
        matrix = objective.jit(_covariance, layout, x_error)(x, space)
        return matrix, errors(layout, matrix)

    matrix, deviations = at(x := intake.start(x, "x"), 0)
    if is_traced(matrix) or matrix.dtype == np.float64 or np.isfinite(matrix).all():
        return matrix, deviations
    # Only more digits can tell whether float32 has left a parameter open.
    layout, lost = Layout.of(x), ~np.isfinite(np.diagonal(matrix))
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        wider = at(jax.tree.map(lambda leaf: np.asarray(leaf, float), x), layout.eps)[0]
        if (lost := lost & np.isfinite(np.diagonal(wider))).any():
            name = layout.entry(int(np.argmax(lost)))
            precision.warn(
                f"float32 cannot resolve the curvature in {name}, which float64 can at this point. "
                "Check that the fit was a success, and centre the data"
            )
    return matrix, deviations


def space_of(
    layout: Layout, limits: Limits | None, manifold: PyTree, bounds: dict[str, Any]
) -> Space:
    space = region(layout, **bounds)
    if manifold is None:
        if limits is None:
            return space
        return Feasible(
            space.lower, space.upper, limits.as_vectors(layout.dtype), fixed=space.fixed
        )
    if limits is not None or bounds.get("lower") is not None or bounds.get("upper") is not None:
        raise ValueError("`manifold` cannot be combined with `constraints`, `lower` or `upper`.")
    return riemannian.product(layout, manifold, space.fixed)


def _covariance(
    objective: Objective, layout: Layout, x_error: float, x: PyTree, space: Space
) -> Array:
    """A gradient counts as zero if a relative error of `x_error` in x explains it."""
    objective.expose_errors(x := layout.flatten(x))
    return opaque.call(lambda *given: inverse_hessian(x_error, *given)[0], objective, x, space)


class Inverse(NamedTuple):
    covariance: Array  # flagged as `covariance` describes
    factors: Factors
    rank: Array


def inverse_hessian(x_error: float, objective: Objective, x: Array, space: Space) -> Inverse:
    if type(space) is Space:
        space = box.Box(-jnp.inf, jnp.inf, fixed=space.fixed)  # type: ignore[arg-type]
    if type(space) is box.Box:
        return _inverse_in_box(x_error, objective, x, space)
    chart = Chart.at(objective, space.anchored(x), x, max(x_error, float(jnp.finfo(x.dtype).eps)))
    sides = (space.lower, space.upper) if isinstance(space, box.Box) else (-jnp.inf, jnp.inf)
    given = box.Box(*sides, fixed=space.fixed)
    held = chart.normals.basic if space.fixed is None else chart.normals.basic | space.fixed
    matrix, factors, rank = _inverse_in_box(x_error, chart, x, box.Box(*sides, fixed=held))
    matrix = with_fixed(chart.embedded(matrix, given.active(x) != 0), space.fixed)
    return Inverse(matrix, factors.mapped(chart.jacobian), rank)


def dimension(objective: Objective, space: Space, x: Array) -> Array:
    """The number of directions in which x is free."""
    if not isinstance(space, Feasible):
        return space.dimension(x)
    chart = Chart.at(objective, space, x, float(jnp.finfo(x.dtype).eps))
    return space.dimension(x) - chart.normals.rank


def _inverse_in_box(
    x_error: float, objective: Objective | Chart, x: Array, bounds: box.Box
) -> Inverse:
    gradient, hessian = objective.gradient(x), objective.hessian(x)
    gradient = where(
        jnp.abs(gradient) < x_error * matvec(jnp.abs(hessian), jnp.abs(x)), 0, gradient
    )
    held = bounds.active(x) != 0
    held, scale = held if bounds.fixed is None else held | bounds.fixed, unit_scale(hessian)
    noise = _noise(*jax.lax.stop_gradient((objective, x, where(held, 0, scale), bounds)))
    most_offset = jnp.fmax(_MOST_OFFSET, jnp.sqrt(2 * _HIDDEN_GAIN * noise))
    held |= ~(jnp.abs(gradient) * scale <= most_offset)
    found = _invert(hessian, held, where(held, 0, gradient), jnp.abs(x))
    return found._replace(covariance=with_fixed(found.covariance, bounds.fixed))


def _noise(objective: Objective | Chart, x: Array, scale: Array, bounds: box.Box) -> Array:
    """Of the value, from the errors of the trapezoid rule over steps of a share of `scale`."""
    eps = jnp.finfo(x.dtype).eps
    size = where(scale > 0, _MOST_OFFSET * scale / x.size**0.5 + eps * jnp.abs(x), 0)
    steps = jnp.stack([size * pseudorandom_like(x, seed) for seed in range(_NOISE_SAMPLES)])
    inside = lambda step: objective.point(clip(x + step, bounds.lower, bounds.upper))[:3]
    points, values, gradients = jax.lax.map(inside, jnp.concatenate([steps[:1] * 0, steps]))
    s, y = (points - points[:1])[1:], (gradients - gradients[:1])[1:]
    slopes = jnp.sum(where(s == 0, 0, s * (gradients[:1] + y / 2)), axis=1)
    # The median leaves out a step that has crossed a jump, or has left the function's domain.
    rounding = 2 * jnp.nanmedian(jnp.abs(values[1:] - values[0] - slopes))
    spacing = jnp.sum(where(scale > 0, eps * x / scale, 0) ** 2) / 2
    return jnp.fmax(rounding, eps * jnp.abs(values[0])) + spacing


def with_fixed(covariance: Array, fixed: Array | None) -> Array:
    """A fixed parameter does not vary."""
    return covariance if fixed is None else where(either(fixed), 0, covariance)


def _invert(information: Array, held: Array, gradient: Array, magnitude: Array) -> Inverse:
    identity = jnp.eye(held.size, dtype=information.dtype)
    information = where(either(held), identity, information)
    scale = jax.lax.stop_gradient(unit_scale(information))
    scaled = information * outer(scale, scale)
    null = NullSpace.of_symmetric(scaled, hessian_error(scale, gradient, magnitude))
    # Filling in the null space gives a generalised inverse, and all of those agree on the
    # variances of the determined parameters.
    filled = scaled + gram(null.basis)
    inverse = solve_definite(filled, identity)[0]
    matrix = (inverse + inverse.T) / 2 * outer(scale, scale)
    is_minimum = null.is_semidefinite & jnp.isfinite(scaled).all()
    matrix = where(either(null.undetermined | held) | ~is_minimum, jnp.nan, matrix)
    matrix = where((identity > 0) & null.undetermined[None] & is_minimum, jnp.inf, matrix)
    factors = Factors(conjugate_rows(where(is_minimum, filled, identity)).T, null.unnoticed(0.5))
    rank = jnp.sum(~held, dtype=jnp.int32) - null.dimension
    return Inverse(matrix, factors.scaled(where(held, 0, scale)), rank)


def errors(layout: Layout, covariance: Array) -> PyTree:
    return layout.unflatten(jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1)))


def correlation(covariance: Array) -> Array:
    sizes = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / sizes[..., None] / sizes[..., None, :]


def quantile(level: float, dof: Array | None) -> Any:
    """The two-sided quantile of Student's t, or without `dof` of the normal distribution."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"`level` must be between 0 and 1, like 0.95, but it is {level!r}.")
    if dof is None:
        return float(scipy.special.ndtri(0.5 + level / 2))
    dtype = jnp.result_type(float)

    def student(dof: Any) -> np.ndarray:
        return np.asarray(
            scipy.special.stdtrit(np.maximum(np.asarray(dof), 1), 0.5 + level / 2), dtype
        )

    if is_traced(dof):  # JAX has no inverse of this distribution
        shape = jax.ShapeDtypeStruct(dof.shape, dtype)
        return jax.pure_callback(student, shape, dof, vmap_method="expand_dims")
    return student(dof)


def intervals(x: PyTree, errors: PyTree, multiplier: Any) -> tuple[PyTree, PyTree]:
    def reach(error: Array) -> Array:
        batch = jnp.shape(multiplier) + (1,) * (error.ndim - jnp.ndim(multiplier))
        return error * jnp.reshape(multiplier, batch).astype(error.dtype)

    reaches = jax.tree.map(reach, errors)
    return jax.tree.map(jnp.subtract, x, reaches), jax.tree.map(jnp.add, x, reaches)
