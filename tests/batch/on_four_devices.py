"""Checks that need several devices. `test_devices.py` runs them in a process of their own."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn

COLLECTIVES = r"= (\S+) (?:all-gather|all-to-all|all-reduce|collective-permute)"


def fun(x, centre, weights):
    return jnp.sum(weights * jnp.cosh(x - centre))


def batch(kind):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    centres, weights = np.random.default_rng(0).normal(size=(1003, 3)), np.arange(1.0, 4)

    def solve(centres, **more):
        return jaxqn.minimize_batch(
            fun, np.zeros(3), (centres, weights), (None, (0, None)), gtol=1e-8, **more
        )

    alone, on_mesh = solve(centres), jax.jit(lambda centres: solve(centres, mesh=mesh))
    for result in (
        solve(centres, mesh=mesh),
        solve(centres, mesh=mesh, chunk_size=301),
        on_mesh(centres),
    ):
        assert_allclose(result.x, alone.x, atol=1e-12)
        assert_array_equal(result.nit, alone.nit)
    even = jax.device_put(centres[:1000], NamedSharding(mesh, PartitionSpec(("a", "b"))))
    for result in (solve(even, mesh=mesh), on_mesh(even)):
        assert_allclose(np.asarray(result.x), alone.x[:1000], atol=1e-12)
        assert result.x.sharding.shard_shape((1000, 3)) == (250, 3)
    weights = jax.device_put(weights, NamedSharding(mesh, PartitionSpec()))  # shared, on the mesh
    assert_allclose(np.asarray(solve(even, mesh=mesh).x), alone.x[:1000], atol=1e-12)
    weights = np.asarray(weights)
    mapped = jax.vmap(lambda centre: jaxqn.minimize(fun, np.zeros(3), (centre, weights)).x)
    assert_allclose(np.asarray(mapped(even)), centres[:1000])
    assert not re.findall(COLLECTIVES, on_mesh.lower(even).compile().as_text())


def fits(kind):
    mesh, t = jax.make_mesh((4,), ("a",), (kind,)), np.arange(6.0)
    cube = np.random.default_rng(0).normal(size=(7, 5, 6))
    fits = jaxqn.curve_fit_batch(jnp.polyval, [1, 1], t, cube, batch_dims=2, mesh=mesh)
    assert_allclose(np.asarray(fits.x).reshape(35, 2), np.polyfit(t, cube.reshape(35, 6).T, 1).T)


def large(kind):
    n, mesh = 2**18, jax.make_mesh((4,), ("n",), (kind,))
    rng, split = np.random.default_rng(0), NamedSharding(mesh, PartitionSpec("n"))
    x0, centre, weights = jax.device_put(
        (np.zeros(n), rng.normal(size=n), 1 + rng.random(n)), split
    )
    solve = lambda *inputs: jaxqn.minimize(fun, inputs[0], inputs[1:], gtol=1e-6, lower=-9)
    program = jax.jit(solve).lower(x0, centre, weights).compile()
    exchanged = re.findall(COLLECTIVES, program.as_text())
    assert exchanged and not re.search(r"\d{4}", "".join(exchanged)), exchanged
    assert f"[10,{n}]" not in program.as_text()
    for result in (program(x0, centre, weights), solve(x0, centre, weights)):
        assert result.success and result.x.sharding.shard_shape((n,)) == (n // 4,)
        assert_allclose(np.asarray(result.x), np.asarray(centre), atol=1e-5)


def inside_shard_map(kind):
    mesh, spec = jax.make_mesh((4,), ("a",), (kind,)), PartitionSpec("a")
    solve = jax.vmap(lambda centre: jaxqn.minimize(fun, 0.0, (centre, 1.0)).x)
    centres = jax.device_put(np.linspace(-1, 1, 40), NamedSharding(mesh, spec))
    result = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(centres)
    assert_allclose(np.asarray(result), np.asarray(centres))


def on_the_chosen_device(kind):
    used, wanted, centres = set(), jax.devices()[2], np.arange(16.0)

    def probed(x, centre):
        jax.debug.inspect_array_sharding(x, callback=lambda found: used.update(found.device_set))
        return (x - centre) ** 2

    solve = lambda centres: jaxqn.minimize_batch(
        probed, 0.0, (centres,), (None, 0), chunk_size=4, gtol=1e-6
    )
    with jax.default_device(wanted):
        assert solve(centres).x.devices() == {wanted}
    assert solve(jax.device_put(centres, wanted)).x.devices() == used == {wanted}


def under_set_mesh(kind):
    mesh, data = jax.make_mesh((4,), ("a",), (kind,)), np.linspace(1, 2, 8)
    with jax.set_mesh(mesh):
        centre, x0 = jax.device_put((data, 0 * data), PartitionSpec("a"))
        closed = lambda x: fun(x, centre, 1.0)
        state = jaxqn.init(closed, x0, gtol=1e-9)
        state = jax.lax.while_loop(lambda s: ~s.done, lambda s: jaxqn.step(closed, s), state)
        for found in (
            state.x,
            jax.vmap(lambda c: jaxqn.minimize(lambda x: fun(x, c, 1.0), 0.0, gtol=1e-9).x)(centre),
            jaxqn.minimize_batch(fun, 0.0, (data, 1.0), (None, (0, None)), mesh, gtol=1e-9).x,
            jaxqn.minimize_batch(fun, x0, (centre, 1.0), (0, (0, None)), gtol=1e-9).x,
            jaxqn.line_search(closed, x0, centre, search=jaxqn.Exact()).x,
            data * jaxqn.standard_errors(closed, centre),
            trained(jaxqn.optax.lbfgs(), closed, x0),
            trained(jaxqn.optax.stochastic_lbfgs(0.5), closed, x0),
        ):
            assert_allclose(np.asarray(found), data, atol=1e-4)


def trained(optimizer, loss, x):
    def update(carry, _):
        (x, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), None

    return jax.lax.scan(update, (x, optimizer.init(x)), length=60)[0][0]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    for check in (batch, fits, large, inside_shard_map, on_the_chosen_device, under_set_mesh):
        check(getattr(AxisType, sys.argv[1]))
