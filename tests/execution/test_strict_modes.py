"""The modes that users turn on to find their own mistakes find none of ours."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxqn
from tests.entry_points import ENTRY_POINTS, OF_RESIDUALS, constrained

TIMES = np.arange(6.0, dtype=np.float32)


@contextlib.contextmanager
def no_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def fun(x, a):
    return jnp.sum(jnp.cosh(x - a))


def fit(a, **options):
    decay = lambda p, t: p[0] * jnp.exp(-t * p[1])
    return jaxqn.curve_fit(decay, jnp.ones(2), TIMES, a * TIMES, **options).standard_errors


def stochastic(a):
    optimizer = jaxqn.optax.stochastic_lbfgs(0.1)
    return optimizer.update(a, optimizer.init(a), a, value_fn=fun, a=a)[0]


CALLS = {
    "history": lambda a: jaxqn.minimize(fun, jnp.ones(2), (a,), history=True).x,
    "newton": lambda a: jaxqn.minimize(fun, jnp.ones(2), (a,), method=jaxqn.BFGS(h0="hessian")).x,
    "grad": jax.grad(lambda a: jaxqn.minimize(fun, jnp.ones(300), (a,), lower=0).x.sum()),
    "fit": lambda a: fit(a, sigma=jnp.eye(6), nan_policy="omit", fixed=np.array([True, False])),
    "counts": lambda a: fit(a, loss="poisson", lower=0),
    "covariance": lambda a: jaxqn.covariance(fun, jnp.ones(2), (a,), fixed=np.array([True, False])),
    "profiles": lambda a: jaxqn.profile_intervals(fun, jnp.ones(2), (a,))[0],
    "stochastic": stochastic,
}


@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_promoted(name, float32):
    with no_promotion():
        assert jax.eval_shape(CALLS[name], 1.0).dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("entry", [*ENTRY_POINTS, *OF_RESIDUALS, constrained])
def test_every_entry_point_without_promotion(entry, float32):
    with no_promotion():
        assert entry(lambda a: a, 3.0) == pytest.approx(3, rel=1e-3)


def guarded(x, limit):
    checkify.check(x < limit, "too large")
    return (x - 1) ** 2


def stepped(limit):
    state = jaxqn.init(guarded, 0.0, (limit,), gtol=1e-4)
    return jax.lax.fori_loop(0, 9, lambda _, now: jaxqn.step(guarded, now, (limit,)), state).x


CHECKED = {
    "minimize": lambda limit: jaxqn.minimize(guarded, 0.0, (limit,), gtol=1e-4).x,
    "search": lambda limit: jaxqn.line_search(guarded, 0.0, 1.0, (limit,)).x,
    "batch": lambda limit: jax.vmap(CHECKED["minimize"])(jnp.stack([9, limit]))[1],
    "step": stepped,
}


@pytest.mark.parametrize("name", CHECKED)
@pytest.mark.sampled
def test_a_failed_check_reaches_the_user(name, float32):
    checked = jax.jit(checkify.checkify(CHECKED[name], checkify.all_checks))
    assert "too large" in checked(0.5)[0].get()
    error, x = checked(5.0)
    assert error.get() is None and x == pytest.approx(1, abs=1e-3)


def test_a_real_nan_reaches_the_user(float32):
    solve = lambda a: jaxqn.minimize(lambda x: x**2 + jnp.log(a), 1.0, gtol=1e-4).x
    assert "log" in checkify.checkify(solve, checkify.float_checks)(-1.0)[0].get()
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxqn.minimize(lambda x: jnp.log(x), -1.0, gtol=1e-4)


def test_arrays_on_the_device_cause_no_transfer():
    fun, x0 = lambda x, a: jnp.sum((x - a) ** 2), jnp.zeros(2)
    t, y = jnp.arange(4.0), jnp.arange(4.0) * 2
    with jax.transfer_guard("disallow"):
        found = jaxqn.minimize(fun, x0, (x0,), lower=-5, gtol=1e-6)
        fitted = jaxqn.curve_fit(lambda p, t: jnp.polyval(p, t), x0, t, y)
    assert found.success and fitted.success
