"""`minimize` and its options."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.problems import VALLEY_START, bowl, iterates, quadratic, random_quadratic, rosenbrock

both_methods = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])


@both_methods
def test_agrees_with_scipy_from_many_starts(method):
    for start in np.random.default_rng(0).uniform(0, 2, (10, 5)):
        ours = jaxqn.minimize(rosenbrock, start, method=method, gtol=1e-9)
        theirs = scipy.optimize.minimize(
            scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, tol=1e-9
        )
        assert ours.success
        assert_allclose(ours.x, theirs.x, atol=1e-7)


def test_any_pytree_keeps_its_structure_and_precision():
    start = {
        "matrix": np.zeros((2, 2), np.float32),
        "list": [0, 1.5],
        "wave": jnp.zeros(2, jnp.complex128),
        "whole": np.arange(2),
        "nothing": None,
    }
    goal = {
        "matrix": np.array([[1, 2], [3, 4.5]]),
        "list": [0.25, -1],
        "wave": np.array([1 + 2j, -3j]),
        "whole": np.array([0.5, 7.5]),
        "nothing": None,
    }

    def distance(x):
        squares = jax.tree.map(lambda a, b: jnp.sum(((a - b) * jnp.conj(a - b)).real), x, goal)
        return sum(jax.tree.leaves(squares))

    result = jaxqn.minimize(distance, start)
    assert result.success
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), result.x, goal)
    dtypes = [leaf.dtype.name for leaf in jax.tree.leaves(result.x)]
    assert dtypes == ["float64", "float64", "float32", "complex128", "float64"]
    assert jax.tree.map(jnp.result_type, result.jac) == jax.tree.map(jnp.result_type, result.x)


def test_complex_least_squares_and_jax_grads_convention():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(5, 3, 2)) @ [1, 1j], rng.normal(size=(5, 2)) @ [1, 1j]
    fun = lambda z: jnp.sum(jnp.abs(A @ z - b) ** 2)
    assert_allclose(jaxqn.minimize(fun, np.zeros(3, complex)).x, np.linalg.lstsq(A, b)[0])
    early = jaxqn.minimize(fun, np.zeros(3, complex), maxiter=1)
    assert_allclose(early.jac, jax.grad(fun)(early.x))


def test_half_precision_start():
    result = jaxqn.minimize(bowl, jnp.zeros(2, jnp.bfloat16), (np.array([1.5, -0.5]),))
    assert result.success and result.x.dtype == jnp.bfloat16
    assert_allclose(result.x.astype(float), [1.5, -0.5], atol=0.02)


def test_strings_callables_and_integers_pass_through():
    def fun(x, kind, link, count, target):
        assert kind == "squares"
        return sum((link(x[k]) - target) ** 2 for k in range(count))

    result = jaxqn.minimize(fun, np.zeros(2), ("squares", jnp.exp, 2, 3.0))
    assert_allclose(result.x, np.log(3.0))


@pytest.mark.parametrize("style", ["autodiff", "pair", "function"])
def test_aux_and_given_gradients_belong_to_the_final_point(style):
    value = lambda x: (rosenbrock(x), {"twice": 2 * x})
    gradient = jax.grad(rosenbrock)
    fun, jac = {
        "autodiff": (value, None),
        "pair": (lambda x: (value(x), gradient(x)), True),
        "function": (value, gradient),
    }[style]
    for maxfun in (7, 8, 9, 1000):
        result = jaxqn.minimize(fun, VALLEY_START, jac=jac, has_aux=True, maxfun=maxfun)
        assert_array_equal(result.aux["twice"], 2 * result.x)
        assert_allclose(result.fun, rosenbrock(result.x), atol=1e-14)
        assert_allclose(result.jac, gradient(result.x), atol=1e-11)
    assert_allclose(result.x, 1)


def test_limits_are_exact():
    for limit in range(1, 12):
        result = jaxqn.minimize(rosenbrock, VALLEY_START, maxiter=limit - 1)
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, limit - 1)
        result = jaxqn.minimize(rosenbrock, VALLEY_START, maxfun=limit)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, limit)
        assert result.fun <= rosenbrock(VALLEY_START)


def test_nfev_counts_real_evaluations():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x)

    result = jax.block_until_ready(jaxqn.minimize(fun, VALLEY_START))
    jax.effects_barrier()
    assert result.nfev == len(seen)


def test_history():
    result = jaxqn.minimize(rosenbrock, VALLEY_START, history="x", gtol=1e-8, maxiter=100)
    path, record, end = iterates(result), result.history, int(result.nit) + 1
    assert_array_equal(path[[0, -1]], [VALLEY_START, result.x])
    assert_allclose(record.fun[:end], jax.vmap(rosenbrock)(path), atol=1e-14)
    norms = np.abs(jax.vmap(jax.grad(rosenbrock))(path)).max(1)
    assert_allclose(record.gradient_norm[:end], norms, atol=1e-11)
    assert (np.diff(record.fun[:end]) < 0).all() and (np.diff(record.nfev[:end]) > 0).all()
    assert record.nfev[end - 1] == result.nfev and np.isnan(record.fun[end:]).all()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_callback_sees_each_iteration_and_can_stop(wrap):
    seen = []

    def watch(now):
        seen.append(now)
        return now.nit == 5

    result = wrap(lambda x: jaxqn.minimize(rosenbrock, x, callback=watch))(VALLEY_START)
    assert (result.status, result.nit) == (Status.STOPPED, 5)
    assert [now.nit for now in seen] == [1, 2, 3, 4, 5]
    assert_array_equal(seen[-1].x, result.x)


def test_callback_exceptions():
    def raising(error):
        def callback(now):
            raise error

        return callback

    stopped = jaxqn.minimize(rosenbrock, VALLEY_START, callback=raising(StopIteration))
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 1)
    with pytest.raises(KeyError):
        jaxqn.minimize(rosenbrock, VALLEY_START, callback=raising(KeyError))
    assert jaxqn.minimize(rosenbrock, VALLEY_START, callback=lambda now: 17).success


@both_methods
@pytest.mark.sampled
def test_warm_start_saves_work(method):
    Q, b = random_quadratic(5, condition=1e3)
    first = jaxqn.minimize(quadratic, np.zeros(5), (Q, b), method=method)
    again = lambda **more: jaxqn.minimize(
        quadratic, first.x, (Q, b + 1), method=method, gtol=1e-3, **more
    )
    warm, cold = again(warm_start=first), again()
    assert warm.success and warm.nfev < 0.7 * cold.nfev


@pytest.mark.parametrize("form", ["dense", "two-loop", "compact"])
@pytest.mark.sampled
def test_hess_inv_includes_the_last_step(form):
    method = jaxqn.BFGS() if form == "dense" else jaxqn.LBFGS(3, form)
    result = jaxqn.minimize(rosenbrock, np.zeros(4), method=method, maxiter=7, history="x")
    before = iterates(result)[-2]
    y = result.jac - jax.grad(rosenbrock)(before)
    assert_allclose(result.hess_inv @ y, result.x - before)
    assert_allclose(result.hess_inv @ np.eye(4), result.hess_inv.todense(), atol=1e-15)


def test_examining_a_solution_keeps_the_curvature():
    result = jaxqn.minimize(bowl, np.zeros(3), (np.array([0.3, 1.7, -2.1]),))
    assert_allclose(result.hess_inv.todense(), np.linalg.inv(np.eye(3) + 0.2), atol=0.2)


@both_methods
def test_steps_in_a_scan_are_the_same_run(method):
    options = {"method": method, "gtol": 1e-8}
    whole = jaxqn.minimize(rosenbrock, VALLEY_START, history="x", **options)
    advance = lambda state, _: (jaxqn.step(rosenbrock, state), state.x)
    state, path = jax.lax.scan(advance, jaxqn.init(rosenbrock, VALLEY_START, **options), length=80)
    stepped = jaxqn.result(state)
    assert (stepped.success, stepped.nit, stepped.nfev) == (True, whole.nit, whole.nfev)
    assert_allclose(path[: whole.nit + 1], iterates(whole), atol=1e-7)
    assert jaxqn.step(rosenbrock, whole.state).nit == whole.nit


def test_results_print_briefly_and_pickle():
    result = jaxqn.minimize(bowl, np.zeros(1000), (np.linspace(0, 3, 1000),), maxiter=2)
    text = repr(result)
    assert "MAX_ITERATIONS" in text and "`maxiter`" in text and len(text) < 500
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert "Result" in repr(jax.tree.map(np.shape, result))
    assert all(status.message for status in Status)


@pytest.mark.slow
def test_long_vectors_reach_full_precision():
    centre = np.random.default_rng(0).normal(size=140_000)
    weights = np.linspace(1, 5, centre.size)
    fun = lambda x: jnp.sum(weights * jnp.cosh(x - centre))
    result = jaxqn.minimize(fun, np.zeros_like(centre))
    assert result.success
    assert_allclose(result.x, centre, atol=1e-12)


def test_the_state_of_an_unfinished_result_never_steps_for_ever():
    state = jaxqn.result(jaxqn.init(rosenbrock, VALLEY_START)).state
    with pytest.raises(ValueError, match="warm_start"):
        jaxqn.step(rosenbrock, state)
    assert jax.jit(lambda state: jaxqn.step(rosenbrock, state))(state).status == Status.STOPPED
    assert not jaxqn.init(rosenbrock, state.x, warm_start=state).done


def test_a_list_that_is_used_as_an_array_is_pointed_out():
    fun = lambda p: jax.nn.log_softmax(p["logits"])[0]
    with pytest.raises(TypeError, match=r"write `jnp.array\(\[...\]\)` in the start"):
        jaxqn.minimize(fun, {"logits": [0.0, 1.0]})
