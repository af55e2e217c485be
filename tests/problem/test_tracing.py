"""What compiles when, and what is kept."""

import functools
import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from tests.problems import bowl


def test_new_data_start_and_tolerances_compile_nothing(compilations):
    traces = 0

    def fun(x, centre, factor):
        nonlocal traces
        traces += 1
        return factor * bowl(x, centre)

    jaxqn.minimize(fun, np.zeros(2), (np.ones(2), 1.0), gtol=1e-5)
    assert compilations
    compilations.clear()
    result = jaxqn.minimize(fun, np.ones(2), (np.full(2, 3.0), 2.0), gtol=1e-9, maxiter=99)
    assert not compilations and traces == 1
    assert_allclose(result.x, 3)


def test_a_rebound_name_is_not_solved_with_its_old_value():
    def helper(x):
        return bowl(x, centre)

    fun = lambda x: helper(x)
    for centre in (np.array([1.0]), np.array([2.0]), 5):
        assert_allclose(jaxqn.minimize(fun, np.zeros(1)).x, centre)


def test_bound_methods_and_partials(compilations):
    class Model:
        centre = None

        def loss(self, x):
            return bowl(x, self.centre)

    model = Model()
    for model.centre in (np.ones(1), np.full(1, 2.0)):
        assert_allclose(jaxqn.minimize(model.loss, np.zeros(1)).x, model.centre)
    compilations.clear()
    jaxqn.minimize(model.loss, np.ones(1))
    assert not compilations
    assert_allclose(jaxqn.minimize(functools.partial(bowl, centre=4.0), 0.0).x, 4)


def test_fresh_closures_leave_nothing_behind():
    def solve(value):
        data = jnp.full(7, value)
        fun = lambda x: bowl(x, data)
        assert jaxqn.minimize(fun, np.zeros(7), gtol=1e-6).success
        return weakref.ref(fun), weakref.ref(data)

    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    solve(0.5)
    before = executables()
    references = [reference for value in (1.0, 2.0, 3.0) for reference in solve(value)]
    assert executables() <= before
    assert all(reference() is None for reference in references)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_one_flat_loop_with_the_objective_in_it_once(method):
    solve = lambda x: jaxqn.minimize(lambda x: jnp.sum(jnp.sin(x) ** 2), x, method=method)
    text = jax.jit(solve).lower(np.ones(3)).as_text()
    assert text.count("stablehlo.sine") == text.count("stablehlo.while") == 1


def test_importing_starts_no_backend_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxqn;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
