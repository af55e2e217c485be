"""A run-off is level outwards and rises inwards. A symmetry is level both ways."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from bench import verdicts
from jaxqn import Status
from tests.problems import both_precisions

T = np.arange(1.0, 13)
NOISE = np.random.default_rng(1).normal(0, 0.2, (8, T.size))
CONVEX = 20 * T / (25 - T) + NOISE
SYMMETRIES = [
    lambda p, t: p[0] * p[1] * t + p[2],
    lambda p, t: p[0] / p[1] * t + p[2],
    lambda p, t: (p[0] - p[1]) * t + p[2],
    lambda p, t: p[0] * t / (p[1] + p[2] * t),
    lambda p, t: jnp.hypot(p[0], p[1]) * t + p[2],
]


def _solved(models, which, starts, data):
    fun = lambda p, k, y: jnp.sum((jax.lax.switch(k, models, p, T.astype(p.dtype)) - y) ** 2)
    return [jaxqn.minimize(fun, p, (np.int32(which), y)) for p, y in zip(starts, data, strict=True)]


@both_precisions
@pytest.mark.parametrize("which", range(len(SYMMETRIES)))
def test_a_symmetry_is_a_success(which, dtype):
    starts = np.random.default_rng(which).uniform(0.5, 3, (8, 3)).astype(dtype)
    results = _solved(SYMMETRIES, which, starts, (10 * T / (5 + T) + NOISE).astype(dtype))
    assert [Status(int(result.status)) for result in results] == [Status.CONVERGED] * 8


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.sampled
def test_parameters_that_run_off_together_are_named(x64):
    saturating = lambda p, t: p[0] * t / (p[1] + t) + p[2]
    with jax.enable_x64(x64):
        fits = jaxqn.curve_fit_batch(saturating, [1, 1, 0], T, CONVEX, lower=[0, 0, None])
    assert np.all(np.asarray(fits.status) == Status.UNBOUNDED) and not np.any(fits.flat)
    for stored in (fits, pickle.loads(pickle.dumps(fits))):
        assert "Running off in 8 of 8: x[0], x[1]." in stored.message
    assert "another start" in fits.message and "bounds" in fits.message


@both_precisions
def test_a_start_that_has_already_run_off(dtype):
    X = np.array([[1, 0.3], [0.2, 1], [2, -1]], dtype)
    fun = lambda w: 1 + jnp.sum(jnp.logaddexp(0, -X @ w))
    result = jaxqn.minimize(fun, np.array([900, 800], dtype))
    assert result.status == Status.UNBOUNDED and "Running off: x[0], x[1]." in result.message


@pytest.mark.parametrize("family", ["logistic", "Hill"])
@pytest.mark.sampled
def test_a_run_off_along_any_powers_or_logarithms(family):
    """About half of the data sets have a minimum, and the examiner knows which."""
    solvers = {"jaxqn": functools.partial(verdicts.with_jaxqn, jaxqn)}
    _, successes, no_minimum, _, _, failures = verdicts.counts(
        family, "float32", solvers, 40, seed=0
    )["jaxqn"]
    assert 10 < successes < 30 and no_minimum == 0 and failures <= 1


@pytest.mark.sampled
def test_a_run_off_whose_floor_levels_off_inwards(float32):
    """With a > 0, a t^-b is convex in log t. Concave data draw it towards a line, at a = inf."""
    t = np.linspace(2, 100, 30, dtype=np.float32)
    noise = np.random.default_rng(0).normal(size=(200, 30)).astype(np.float32)
    data = 50 - 4 * np.log(t) - 0.1 * np.log(t) ** 2 + 0.03 * noise
    start = jnp.array([10, 0.5, 10])
    fit = lambda y: jaxqn.least_squares(lambda p: p[0] * t ** -p[1] + p[2] - y, start)
    assert not np.any(jax.lax.map(fit, data).success)


@pytest.mark.slow
def test_the_early_part_of_an_epidemic_has_no_final_size(float32):
    days = np.arange(15.0)
    cases = 3 * np.exp(0.25 * days + 0.002 * days**2)
    logistic = lambda p, t: p["size"] / (1 + jnp.exp(p["rate"] * (p["peak"] - t)))
    fit = jaxqn.curve_fit(logistic, {"size": 500, "rate": 0.3, "peak": 15}, days, cases)
    assert fit.status == Status.UNBOUNDED and "Running off: x['peak'], x['size']." in fit.message


def test_a_fading_loss_with_a_variable_that_has_come_back_to_zero(float32):
    fun = lambda w: jnp.sum(jnp.logaddexp(0, -w[0] + jnp.array([w[1], -w[1]])))
    assert jaxqn.minimize(fun, np.array([-1.0, 50])).status == Status.UNBOUNDED


@both_precisions
@pytest.mark.slow
def test_a_shift_of_all_logits_is_a_symmetry_even_through_zero(dtype):
    rng = np.random.default_rng(0)
    classes = np.eye(3, dtype=dtype)[rng.integers(0, 3, (40, 60))]
    features = (rng.normal(size=(40, 60, 1)) + classes[..., :1]).astype(dtype)
    fun = lambda p, x, y: -jnp.sum(y * jax.nn.log_softmax(x * p[:3] + p[3:]))
    starts = (rng.normal(size=(40, 6)) * (np.arange(40) % 2)[:, None]).astype(dtype)
    results = jax.lax.map(
        lambda row: jaxqn.minimize(fun, row[0], row[1:]), (starts, features, classes)
    )
    assert results.success.all()
