"""Derived quantities and bands, beside the closed forms of linear regression."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxqn
from bench import inference
from tests.storage import samples

X = np.linspace(0, 4, 12)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.3, (3, 12))


def line(p, x):
    return p[0] + p[1] * x


def band(x, y, at):
    """The textbook's line and its standard error."""
    found, offsets = scipy.stats.linregress(x, y), np.asarray(at) - x.mean()
    spread = np.sum((x - x.mean()) ** 2)
    return line([found.intercept, found.slope], at), found.stderr * np.sqrt(
        spread / x.size + offsets**2
    )


def test_a_band_is_the_textbooks():
    fit, at = jaxqn.curve_fit(line, [0, 1], X, Y[0]), np.array([-1.0, 2, 9])
    centre, error = band(X, Y[0], at)
    reach = scipy.stats.t.ppf(0.95, 10) * error
    assert_allclose(fit.predict(line, at, level=0.9), [centre, centre - reach, centre + reach])
    assert_allclose(fit.predict(line, [-1, 2, 9])[0], centre)
    values, errors = pickle.loads(pickle.dumps(fit)).derive(lambda p: {"p": p, "e": jnp.exp(p[1])})
    assert_allclose(errors["p"], fit.standard_errors)
    assert_allclose(errors["e"], values["e"] * fit.standard_errors[1])


def test_what_the_data_determine_is_finite_and_the_rest_is_inf():
    model = lambda p, x: p[0] + p[1] * p[2] * x + 0 * p[3]
    fit = jaxqn.curve_fit(model, [0, 3e3, 1e-3, 1], X, Y[0])
    errors = fit.derive(lambda p: [p[1] * p[2], p[1] + p[2], p[1], p[0] + p[3], 1.0])[1]
    assert_allclose(errors, [scipy.stats.linregress(X, Y[0]).stderr, np.inf, np.inf, np.inf, 0])
    centre, _, high = fit.predict(model, X)
    assert_allclose(high - centre, fit.multiplier() * band(X, Y[0], X)[1])


@pytest.mark.slow
def test_float32_keeps_a_band_whose_covariance_would_cancel(float32):
    years = np.arange(2000.0, 2012)
    fit = jaxqn.curve_fit(line, [0, 1], years, Y[0])
    assert_allclose(fit.derive(lambda p: line(p, years))[1], band(years, Y[0], years)[1], rtol=2e-3)


def test_a_bound_or_a_failure_leaves_no_error():
    fit = jaxqn.curve_fit(line, [0, 1], X, Y[0], upper=[0.5, 9])
    errors = fit.derive(lambda p: [p[0], p[0] + p[1]])[1]
    assert np.isnan(errors[0]) and errors[1] == pytest.approx(fit.standard_errors[1])
    for options in ({"maxiter": 1}, {"errors": None}):
        value, error = jaxqn.curve_fit(line, [0, 1], X, Y[0], **options).derive(jnp.sum)
        assert np.isfinite(value) and np.isnan(error)
    with pytest.raises(TypeError, match="`function` must be a function"):
        fit.derive("p[0]")


def test_a_batch():
    fits = jaxqn.curve_fit_batch(line, [0, 1], X, Y)
    values, errors = fits.derive(lambda p: line(p, X))
    assert_allclose(np.stack([values, errors], 1), [band(X, y, X) for y in Y])
    assert_allclose(fits.predict(line, X)[2][1], fits[1].predict(line, X)[2])


@pytest.mark.parametrize("release", ["8a4cbe2", "dcfbb2b"])
def test_a_fit_from_a_release(release):
    stored = pickle.loads(samples.read(samples.ARCHIVES / f"{release}.zip", "fit")[0])
    area, now = lambda p: p["height"] / p["rate"], samples.fit()
    assert_allclose(stored.derive(area), now.derive(area), rtol=1e-6)
    assert_allclose([stored.aic, stored.bic], [now.aic, now.bic], rtol=1e-6)


@pytest.mark.slow
def test_a_constraint_leaves_its_own_quantity_no_error():
    fit = jaxqn.curve_fit(line, [0, 1], X, Y[0], constraints=jaxqn.Constraint(jnp.sum, 3, 3))
    errors = fit.derive(lambda p: [p.sum(), p[0] - p[1]])[1]
    assert_allclose(errors, [0, 2 * fit.standard_errors[0]], atol=1e-14)


@pytest.mark.slow
def test_an_error_has_a_derivative():
    error = lambda y: jaxqn.curve_fit(line, [0, 1], X, y).derive(lambda p: line(p, 7))[1]
    step = 1e-6 * Y[1]
    expected = (band(X, Y[0] + step, 7)[1] - band(X, Y[0] - step, 7)[1]) / 2
    assert_allclose(jax.jit(jax.grad(error))(Y[0]) @ step, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", inference.CURVES)
def test_intervals_cover(name):
    assert_allclose(inference.coverage(inference.CURVES[name]), 0.95, atol=0.015)
