"""Answers and error bars in float32 on JAX's default device, against references in float64.

`make gpu-check` runs this file alone, so it uses nothing of `conftest.py`. On a CPU it takes the
forms of the solver that are meant for an accelerator.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from bench.workloads import spot, spots
from jaxqn import Status
from jaxqn.batch import cuts, placement
from jaxqn.execution import widths


@pytest.fixture(autouse=True)
def _on_an_accelerator(monkeypatch):
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
        monkeypatch.setattr(placement, "on_cpu", lambda: False)
    with jax.enable_x64(False):
        yield


def _linear_fit(design, y):
    """The estimates for each row of `y`, and their standard errors."""
    design, y = design.astype(float), y.astype(float)
    x, squares, *_ = np.linalg.lstsq(design, y.T)
    variances = np.sum(np.linalg.pinv(design) ** 2, axis=1)
    return x.T, np.sqrt(np.outer(squares / (len(design) - len(x)), variances))


def test_a_model_with_a_matrix_product_keeps_its_digits():
    """Its normal equations are not accurate, so the fits go on with QR."""
    rng = np.random.default_rng(0)
    design = np.vander(np.linspace(0, 1, 200), 5).astype("float32")
    y = 10 + rng.normal(size=(300, 5)) @ design.T + rng.normal(0, 0.01, (300, 200))
    y = y.astype("float32")
    fits = jaxqn.curve_fit_batch(lambda p, design: design @ p, np.ones(5), design, y)
    x, errors = _linear_fit(design, y)
    assert fits.success.all()
    assert np.max(np.abs(fits.x - x) / errors) < 0.1
    assert_allclose(fits.standard_errors, errors, rtol=0.01)


@pytest.mark.slow
def test_doubtful_fits_among_many_are_found_and_harm_no_other(monkeypatch):
    """There are more of them than are gathered at a time, and more fits than a block has."""
    monkeypatch.setattr(widths, "FEW", 16)
    monkeypatch.setattr(widths, "_MANY", 256)
    rng = np.random.default_rng(1)
    t, y = rng.normal(size=(2, 600, 12)).astype("float32")
    doubtful = rng.random(600) < 0.15
    t[doubtful] = 2  # the slope cannot be told from the offset
    fits = jaxqn.curve_fit_batch(lambda p, t: p[0] * t + p[1], [1, 1], t, y, mapped="xdata")
    assert fits.success.all()
    assert_array_equal(np.isinf(fits.standard_errors), np.c_[doubtful, doubtful])
    x, errors = np.asarray(fits.x), np.asarray(fits.standard_errors)
    assert_allclose(x[doubtful] @ [2, 1], y[doubtful].mean(1), atol=1e-3)
    for k in np.flatnonzero(~doubtful):
        expected = _linear_fit(np.vander(t[k], 2), y[k, None])
        assert_allclose(x[k], expected[0][0], atol=1e-3)
        assert_allclose(errors[k], expected[1][0], rtol=1e-3)


def test_fits_that_stream_through_the_device_agree_with_scipy(monkeypatch):
    monkeypatch.setattr(cuts, "_RESIDENT_SHARE", 2**21 / cuts.memory.device_memory())
    starts, pixels, counts = spots(7, 3_001)
    fits = jaxqn.curve_fit_batch(spot, starts, pixels, counts, mapped="p0")
    assert isinstance(fits.x, np.ndarray) and fits.success.all()
    model = lambda _, *p: spot(p, pixels.astype(float), np).ravel()
    for k in range(0, len(counts), 100):
        x, covariance = scipy.optimize.curve_fit(model, 0, counts[k].ravel(), starts[k].tolist())
        errors = np.sqrt(covariance.diagonal())
        assert np.max(np.abs(fits.x[k] - x) / errors) < 0.02
        assert_allclose(fits.standard_errors[k], errors, rtol=2e-3)


def _logistic(w, y, design):
    z = design @ w
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


@pytest.mark.slow
def test_likelihoods_their_error_bars_and_their_failures():
    rng = np.random.default_rng(2)
    design = (rng.normal(size=(256, 8)) * np.geomspace(0.1, 10, 8)).astype("float32")
    margins = design @ (0.5 / design.std(0))
    labels = (margins + rng.logistic(size=(200, 256)) > 0).astype("float32")
    labels[0], labels[1, 0] = margins > 0, np.nan  # no minimum, and no value
    found = jaxqn.minimize_batch(_logistic, np.zeros(8), (labels, design), (None, (0, None)))
    assert found.status[:2].tolist() == [Status.UNBOUNDED, Status.NONFINITE_START]
    assert found.success[2:].all()
    bars = jax.vmap(lambda w, y: jaxqn.standard_errors(_logistic, w, (y, design)))
    x, wide = np.asarray(found.x[2:]), design.astype(float)
    for w, y, errors in zip(x, labels[2:], np.asarray(bars(x, labels[2:])), strict=True):
        p = scipy.special.expit(wide @ w)
        covariance = np.linalg.inv(wide.T * (p * (1 - p)) @ wide)
        assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-3)
        assert np.max(np.abs(covariance @ wide.T @ (p - y)) / errors) < 0.02


def test_a_large_problem():
    anchors = np.random.default_rng(3).normal(size=200_000).astype("float32")
    fun = lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - anchors) ** 2)
    found = jaxqn.minimize(fun, np.zeros_like(anchors), gtol=1e-4)
    bands = np.array([[-1.0], [3.0]]).repeat(anchors.size, 1)
    bands[1, [0, -1]] = 2
    assert found.success
    assert_allclose(found.x, scipy.linalg.solveh_banded(bands, anchors), atol=1e-4)


def test_the_derivative_of_a_solution():
    design, y = np.split(np.random.default_rng(4).normal(size=(64, 17)).astype("float32"), [16], 1)
    fun = lambda w, y: jnp.sum((design @ w - y) ** 2)
    solve = lambda y: jaxqn.minimize(fun, jnp.zeros(16), (y,), gtol=1e-3).x
    expected = np.linalg.pinv(design.astype(float))
    assert_allclose(jax.jacrev(solve)(y[:, 0]), expected, atol=2e-6)


def test_counts_whose_means_are_subnormal_in_the_tails():
    t = np.arange(60, dtype="float32")
    bell = lambda p, t, xp=jnp: p[0] * xp.exp(-((t - p[1]) ** 2) / (2 * p[2]))
    counts = np.random.default_rng(5).poisson(bell([200, 20, 4], t, np), (50, 60))
    fits = jaxqn.curve_fit_batch(bell, [150, 21, 5], t, counts, loss="poisson")
    # The estimates of a Gaussian are the moments of its counts.
    total = counts.sum(1)
    mean = counts @ t / total
    variance = np.sum(counts * (t - mean[:, None]) ** 2, axis=1) / total
    assert fits.success.all()
    assert_allclose(fits.x[:, 1:], np.c_[mean, variance], rtol=1e-3)
    assert_allclose(fits.standard_errors[:, 1], np.sqrt(variance / total), rtol=1e-3)
