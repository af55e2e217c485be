"""`jax.vmap` of `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.execution.widths import LONG_QUEUE
from jaxqn.solve.methods import NAMES
from tests.problems import bowl

RNG = np.random.default_rng(0)
CENTRES, STARTS = RNG.normal(size=(2, 37, 3)) * RNG.uniform(0.01, 3, (37, 1))


def _with_aux(x, centre):
    return bowl(x, centre), x - centre


@pytest.mark.parametrize(
    ("method", "lanes"), [("bfgs", 4), ("lbfgs", 8), ("bfgs", 1), ("bfgs", 99)]
)
@pytest.mark.sampled
def test_each_problem_gets_what_it_would_alone(method, lanes):
    def solve(x, centre, maxiter=50):
        options = {"method": method, "gtol": 1e-7, "maxiter": maxiter, "lanes": lanes}
        return jaxqn.minimize(_with_aux, x, (centre,), has_aux=True, history="x", **options)

    batch = jax.vmap(solve)(STARTS, CENTRES)
    matrices = batch.hess_inv.todense()
    for k, problem in enumerate(zip(STARTS, CENTRES, strict=True)):
        alone = solve(*problem)
        assert (batch.nit[k], batch.nfev[k], batch.status[k]) == (alone.nit, alone.nfev, 0)
        assert_allclose(batch.history.x[k], alone.history.x, atol=1e-10)
        assert_allclose(batch.aux[k], alone.aux, atol=1e-10)
        assert_allclose(matrices[k], alone.hess_inv.todense(), atol=1e-4)


@pytest.mark.slow
def test_closures_options_and_nesting():
    def solve(centre, start, maxiter):
        return jaxqn.minimize(lambda x: bowl(x, centre), start, maxiter=maxiter, lanes=4)

    grid = jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None))
    result = jax.jit(grid)(CENTRES[:5], STARTS[:3], np.array([100, 1, 100]))
    assert_array_equal(result.success, [[True, False, True]] * 5)
    assert_allclose(result.x[:, 0], CENTRES[:5], atol=1e-10)
    assert "10 of 15" in repr(result) and "(0, 1)" in repr(result)


@pytest.mark.parametrize("size", [0, 1])
def test_tiny_batches(size):
    result = jax.vmap(lambda c: jaxqn.minimize(bowl, np.zeros(3), (c,)))(CENTRES[:size])
    assert_allclose(result.x, CENTRES[:size])
    assert repr(result) and result.message


def test_bad_data_fails_alone_and_delays_nobody():
    centres = CENTRES.copy()
    centres[[0, 20]] = np.nan
    solve = jax.jit(jax.vmap(lambda c: jaxqn.minimize(bowl, np.zeros(3), (c,), lanes=4)))
    dirty, clean = solve(centres), solve(CENTRES)
    bad = np.isnan(centres[:, 0])
    assert (dirty.status[bad] == Status.NONFINITE_START).all() and (dirty.nfev[bad] == 1).all()
    assert_array_equal(dirty.x[~bad], clean.x[~bad])


def test_the_batch_does_not_wait_for_its_slowest_problem():
    calls = []

    def fun(x, power):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.sum(jnp.abs(x - 0.1) ** power)

    powers = np.array([12.0] + [2.0] * 63)
    solve = lambda power: jaxqn.minimize(fun, np.ones(1), (power,), gtol=1e-60, lanes=4)
    result = jax.block_until_ready(jax.vmap(solve)(powers))
    jax.effects_barrier()
    assert len(calls) < 0.2 * result.nfev.max() * len(powers)


def test_shared_data_is_not_copied_per_problem(on_cpu):
    design = RNG.normal(size=(2000, 5))

    def solve(weight, start):
        fun = lambda x, design: jnp.mean(jnp.cosh(design @ x - weight))
        return jaxqn.minimize(fun, start, (design,), gtol=1e-6).x

    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    program = jax.jit(grid).lower(np.ones(100), np.ones((50, 5))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * design.nbytes


def test_a_callback_stops_only_its_own_problem():
    stop = lambda now: now.x[0] > 0
    solve = lambda c: jaxqn.minimize(bowl, np.zeros(1), (c,), callback=stop).status
    assert jax.vmap(solve)(np.array([-3.0, 3.0])).tolist() == [Status.CONVERGED, Status.STOPPED]


def test_float64_may_be_enabled_for_the_solve_alone():
    @jax.jit
    def solve(counts):
        with jax.enable_x64(True):
            one = lambda c: jaxqn.minimize(lambda x: jnp.cosh(x - c), jnp.float64(0), gtol=1e-13).x
            return jax.vmap(one)(counts.astype("float64") / 99)

    with jax.enable_x64(False):
        found = np.asarray(solve(np.arange(LONG_QUEUE, dtype="float32")))
    assert_allclose(found, np.arange(LONG_QUEUE) / 99, atol=1e-12)


@pytest.mark.parametrize("method", NAMES)
@pytest.mark.sampled
def test_every_method_finds_the_closed_form_in_a_long_queue(method, float32):
    centres = np.random.default_rng(0).uniform(-1, 1, (LONG_QUEUE, 2))
    fun = lambda x, c: jnp.cosh(x[0] - c[0]) + (x[1] - c[1] + x[0] - c[0]) ** 2
    one = lambda c: jaxqn.minimize(fun, jnp.zeros(2), (c,), method=method, gtol=1e-4)
    results = jax.vmap(one)(centres)
    assert results.success.all()
    assert_allclose(results.x, centres, atol=1e-3)


def test_a_batch_of_large_arrays_is_loaded_and_stored_in_turn_without_change():
    """From 120 KiB, each read or write waits for the one before it, whatever that holds."""
    centres = np.random.default_rng(1).uniform(-1, 1, (8000, 3))
    centres[0] = 0
    unused = np.full((8000, 16), True), np.full((8000, 2), complex(np.nan))
    fun = lambda x, centre, flags, waves: (bowl(x, centre), (flags, waves))
    solve = lambda x, *args: jaxqn.minimize(fun, x, args, has_aux=True, gtol=1e-9)
    batch = jax.jit(jax.vmap(solve))(np.zeros_like(centres), centres, *unused)
    assert batch.success.all() and batch.aux[0].all() and np.isnan(batch.aux[1]).all()
    assert_allclose(batch.x, centres, atol=1e-8)
