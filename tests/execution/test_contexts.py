"""Wherever a bare `lax.while_loop` round the user's function works, every entry point does.

A context asks `entry(mean, data)` for the answers that are in `ANSWERS`.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from tests import entry_points

ANSWERS = np.array([2, 3], np.float32)
ON_THE_HOST = entry_points.scipy, entry_points.gradient_check  # they return NumPy's numbers


def bare_loop(mean, *args):
    slope = lambda x: jax.grad(entry_points.objective(mean))(x, *args)
    start = jnp.zeros_like(mean(*args), float)
    return lax.while_loop(lambda x: jnp.abs(slope(x)) > 1e-5, lambda x: x - slope(x), start)


def bare_gradient(mean, *args):
    return jax.grad(lambda tilt: tilt * mean(*args))(bare_loop(mean, *args))


def itself(a):
    return a


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((2,), ("i",), (kind,))


def on_each_device(function, kind=AxisType.Auto, **options):
    one = lambda row: function(row[0])[None]
    mapped = jax.shard_map(one, mesh=mesh(kind), in_specs=P("i"), out_specs=P("i"), **options)
    return jax.jit(mapped)(jax.device_put(ANSWERS, jax.NamedSharding(mesh(kind), P("i"))))


def by_axis(a):
    return lax.pmin(a, "i") + lax.axis_index("i").astype(a.dtype)


def under_shard_map(entry):
    return on_each_device(lambda a: entry(itself, a))


def under_shard_map_of_explicit_axes(entry):
    return on_each_device(lambda a: entry(by_axis, a), AxisType.Explicit)


def under_pmap(entry):
    return jax.pmap(lambda a: entry(by_axis, a), "i")(ANSWERS)


def under_named_vmap(entry):
    return jax.vmap(lambda a: entry(by_axis, a), axis_name="i")(ANSWERS)


def under_vmap_on_an_explicit_mesh(entry):
    with jax.set_mesh(mesh(AxisType.Explicit)):
        return jax.vmap(lambda a: entry(lambda: a))(jax.device_put(ANSWERS, P("i")))


def under_checkify(entry):
    checked = checkify.checkify(lambda a: entry(itself, a), checkify.all_checks)
    errors, answers = zip(*map(jax.jit(checked), ANSWERS), strict=True)
    assert [error.get() for error in errors] == [None, None]
    return answers


def with_sharded_data(entry):
    split = jax.NamedSharding(mesh(AxisType.Explicit), P("i"))
    return [entry(jnp.mean, jax.device_put(a + np.float32([-1, 1]), split)) for a in ANSWERS]


def with_a_key(entry):
    return [
        entry(lambda a, key: a + 0 * jax.random.normal(key), a, jax.random.key(0)) for a in ANSWERS
    ]


def setting(name, *contexts):
    def context(entry):
        with contextlib.ExitStack() as stack:
            data = [jnp.asarray(a) for a in ANSWERS]
            for make in contexts:
                stack.enter_context(make())
            return [entry(itself, a) for a in data]

    context.__name__ = name
    return context


def with_the_transfer_guard(entry):
    """The entries' own starts and sums would trip it outside `jit`, as they do for a bare loop."""
    data, compiled = jax.device_put(list(ANSWERS)), jax.jit(lambda a: entry(itself, a))
    with jax.transfer_guard("disallow"):
        return list(map(compiled, data))


TRACING = [
    under_shard_map,
    under_shard_map_of_explicit_axes,
    under_pmap,
    under_named_vmap,
    under_vmap_on_an_explicit_mesh,
    under_checkify,
    with_the_transfer_guard,
]
EAGER = [
    with_sharded_data,
    with_a_key,
    setting("with_set_mesh", lambda: jax.set_mesh(mesh(AxisType.Explicit))),
    setting("on_the_second_device", lambda: jax.default_device(jax.devices()[1])),
    setting(
        "without_promotion",
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
    ),
    setting("with_debug_nans", lambda: jax.debug_nans(True)),
    setting("without_jit", jax.disable_jit),
    setting("with_the_leak_checker", jax.checking_leaks),
]


def cells():
    for entry in entry_points.EVERY_ENTRY_POINT:
        for context in EAGER + TRACING * (entry not in ON_THE_HOST):
            marks = [] if entry is entry_points.limited else [pytest.mark.slow]
            name = f"{entry.__name__}-{context.__name__}"
            yield pytest.param(entry, context, id=name, marks=marks)


@pytest.mark.parametrize(("entry", "context"), list(cells()))
@pytest.mark.sampled
def test_the_answer_is_that_of_the_plain_call(entry, context, float32):
    if (entry, context) == (entry_points.derivative, with_sharded_data):
        with pytest.raises(ValueError, match="device assignment"):
            context(bare_gradient)
        return  # JAX's own gradient fails here, and this test will say when it no longer does
    if (entry, context) == (entry_points.errors_in_x, under_vmap_on_an_explicit_mesh):
        with pytest.raises((TypeError, ValueError)):  # JAX cannot map the loop for the shifts
            context(entry)
        entry = lambda mean, entry=entry: entry(itself, mean())  # the manual's cure
    assert_allclose(np.array(jax.device_get(context(entry))), ANSWERS, rtol=2e-3)
