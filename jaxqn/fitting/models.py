"""The user's function as a program from a vector of parameters to one real vector of values."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn.arrays import varying
from jaxqn.arrays.trees import PyTree
from jaxqn.data import intake, readings
from jaxqn.data.layout import Layout
from jaxqn.data.readings import Reading
from jaxqn.fitting.data import x_of
from jaxqn.problem import orthogonal_distance
from jaxqn.problem.data_sets import DataSet, DataSets
from jaxqn.problem.jacobians import with_jacobian, without_jacobian
from jaxqn.problem.observations import Data, as_vector
from jaxqn.tracing import collectives
from jaxqn.tracing.integer_overflow import without_overflow
from jaxqn.tracing.programs import Traced
from jaxqn.tracing.trace import Source, trace

Shifted = Callable[[Callable[[PyTree], Array], Data], Array]


class Model(NamedTuple):
    traced: Traced  # gives the values and, if it is dense, a row of derivatives for each parameter
    sets: DataSets
    x_arrays: int = 0  # how many of the program's data, at the end, are x's


def of_residuals(function: Callable, layout: Layout, args: Any, dense: bool, name: str) -> Model:
    """For a function of any pytree of residuals. Each entry of a dict is a data set."""
    sets: list[DataSet] = []

    def residuals(x: PyTree, *args: Any) -> Array:
        found = function(x, *args)
        named = isinstance(found, dict) and all(map(jax.tree.leaves, found.values()))
        arrays = {key: _as_one(part, name) for key, part in found.items()} if named else {}
        return _joined(arrays or {None: _as_one(found, name)}, sets)

    use = lambda reading: _trace(residuals, layout, reading, dense, Source(name, function))
    return Model(readings.with_args(use, args, name), tuple(sets))


def of_curve(
    model: Callable,
    layout: Layout,
    xdata: PyTree,
    args: Any,
    data: dict[Hashable, Data],
    dense: bool = True,
    shifted: Shifted = orthogonal_distance.distances,
) -> Model:
    """The model, on the first reading of its data that it accepts.

    Only the type of each y matters, unless x has errors. The values are then the weighted
    residuals, as `shifted` gives them.
    """
    sets: list[DataSet] = []
    has_shifts = any(each.sigma_x is not None for each in data.values())

    def use(reading: Reading) -> Model:
        def predict(p: PyTree, args: tuple, given: list[Data], x: PyTree) -> Array:
            function, x = _as_read(model, reading, x, args, has_shifts)
            curves = lambda x: _like(data, function(p, x))
            if not has_shifts:
                return _joined(curves(x if reading.x_traced else None), sets)
            each = zip(data, given, strict=True)
            return _joined({k: _distances(curves, k, x, own, shifted) for k, own in each}, sets)

        x = reading.x if reading.x_traced else None
        given = [each._replace(x=None) for each in data.values()] if has_shifts else []
        inputs = reading._replace(args=(reading.args, given, x))
        traced = _trace(predict, layout, inputs, dense, Source("model", model))
        return Model(traced, tuple(sets), 0 if has_shifts else len(jax.tree.leaves(x)))

    return readings.with_args(use, args, "model", xdata)


def of_quantities(
    function: Callable, layout: Layout, xdata: PyTree, args: Any, name: str
) -> tuple[Traced, Layout]:
    """For `function(p, xdata, *args)`, which may give any pytree. The layout is of that."""
    forms: list[Layout] = []

    def use(reading: Reading) -> Traced:
        def values(p: PyTree, args: tuple, x: PyTree) -> Array:
            read, x = _as_read(function, reading, x, args)
            found = read(p, x if reading.x_traced else None)
            forms.append(Layout.of(found, f"{name}(...)"))
            return forms[-1].flatten(found)

        inputs = reading._replace(args=(reading.args, reading.x if reading.x_traced else None))
        return _trace(values, layout, inputs, True, Source(name, function))

    return readings.with_args(use, args, name, xdata), forms[-1]


def _as_read(
    model: Callable, reading: Reading, x: PyTree, args: tuple, shifts_x: bool = False
) -> tuple[Callable, PyTree]:
    """The model as a function of p and x, and the x for it, as that reading has them."""
    function = lambda p, x: model(p, x, *args)
    if not reading.x_traced:
        x = reading.x
        function = function if shifts_x else lambda p, _: model(p, reading.x, *args)
    if reading.x_integers:
        return without_overflow(function), x
    # The rows of a batch come as they are stored.
    return function, jax.tree.map(intake.for_arithmetic, x) if reading.x_traced else x


def _trace(
    function: Callable, layout: Layout, reading: Reading, dense: bool, source: Source
) -> Traced:
    traced = trace(function, layout, reading, with_jacobian if dense else without_jacobian, source)
    if axes := traced.program.coupling.untyped:
        raise ValueError(collectives.refusal(source.name, axes))
    return traced


def _joined(arrays: dict[Hashable, Array], sets: list[DataSet]) -> Array:
    """As one real vector. What lies where in it is left in `sets`."""
    sets[:] = (DataSet(name, a.shape, 1 + jnp.iscomplexobj(a)) for name, a in arrays.items())
    return jnp.concatenate(list(map(as_vector, arrays.values())))


def _as_one(residuals: PyTree, name: str) -> Array:
    arrays = [intake.as_array(leaf, f"{name}(...)") for leaf in jax.tree.leaves(residuals)]
    if not sum(array.size for array in arrays):
        raise ValueError(f"`{name}` must return at least one number, but it returned none.")
    arrays = [jnp.asarray(array, jnp.result_type(array, 1.0)) for array in arrays]
    return arrays[0] if len(arrays) == 1 else jnp.concatenate(list(map(as_vector, arrays)))


def _like(data: dict[Hashable, Data], predicted: Any) -> dict[Hashable, Array]:
    """With the names, the shapes and the types of the observations."""
    if None in data and not isinstance(predicted, Mapping):
        predicted = {None: predicted}
    if not isinstance(predicted, Mapping) or predicted.keys() != data.keys():
        keys = lambda of: f"the keys {list(of)}" if isinstance(of, Mapping) else "one array"
        expected = keys(None if None in data else data)
        raise ValueError(f"`model` gives {keys(predicted)}, but `ydata` has {expected}.")

    def like(name: Hashable, y: Any) -> Array:
        values, at = jnp.asarray(predicted[name]), "" if name is None else f"[{name!r}]"
        if values.shape not in (y.shape, ()):
            raise ValueError(
                f"`model` gives shape {values.shape}, but `ydata{at}` has shape {y.shape}."
            )
        dtype = jnp.result_type(values, 1j if y.dtype.kind == "c" else 1.0)
        return jnp.broadcast_to(values.astype(dtype), y.shape)

    return {name: like(name, each.y) for name, each in data.items()}


def _distances(curves: Callable, name: Hashable, x: PyTree, given: Data, shifted: Shifted) -> Array:
    """For the data set of that name."""
    given = jax.tree.map(lambda leaf: intake.for_arithmetic(jnp.asarray(leaf)), given)
    if given.sigma_x is None:
        return (curves(x)[name] - given.y) / (1 if given.sigma is None else given.sigma)

    def curve(own: PyTree) -> Array:
        values = curves(own if name is None else {**x, name: own})[name]
        if jnp.iscomplexobj(values):
            raise ValueError("`sigma_x` needs a real model and real `ydata`.")
        return values

    # It is traced once, and any collective of its data is done outside the loop over the shifts.
    own = jax.tree.map(jnp.asarray, x_of(x, name))
    if varying.device_axes():  # the shifts will differ between devices as the curve and y do
        own = varying.widened(own, varying.axes_of((jax.eval_shape(curve, own), given)))
    program = jax.make_jaxpr(curve)(own)
    replay = collectives.hoisted(program, [])
    return shifted(lambda own: replay(jax.tree.leaves(own))[0], given._replace(x=own))
