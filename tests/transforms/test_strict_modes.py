"""The modes that users turn on to find their own mistakes find none of ours."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.entry_points import ENTRY_POINTS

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
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_entry_point_without_promotion(entry, float32):
    with no_promotion():
        assert entry(lambda a: a, 3.0) == pytest.approx(3, rel=1e-3)
