"""`sigma_x`, against a dense fit in which the shift of every x is a parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn

RNG = np.random.default_rng(0)
X = np.linspace(0.2, 4, 25) + RNG.normal(0, 0.1, 25)
Y = 5 * np.exp(-0.8 * np.linspace(0.2, 4, 25)) + RNG.normal(0, 0.05, 25)


def decay(p, x):
    return p[0] * jnp.exp(-p[1] * x)


def joint(model, p0, x, y, sigma, sigma_x):
    """The estimates, their covariance and χ²."""
    k = len(p0)

    def residuals(v):
        shifted = x + sigma_x * v[k:].reshape(x.shape)
        return jnp.concatenate([(model(v[:k], shifted) - y) / sigma, v[k:]])

    start, tight = np.append(p0, np.zeros(x.size)), {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    jacobian = jax.jit(jax.jacfwd(residuals))
    found = scipy.optimize.least_squares(jax.jit(residuals), start, jacobian, **tight)
    covariance = np.linalg.inv(found.jac.T @ found.jac)[:k, :k] * 2 * found.cost / (y.size - k)
    return found.x[:k], covariance, 2 * found.cost


def agree(fit, expected, rtol=1e-6):
    assert np.all(fit.success)
    for found, wanted in zip((fit.x, fit.covariance, fit.chi_square), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol)


@pytest.mark.parametrize(
    "sigma_x", [0.1, 1.0, 0.1 * (np.arange(25) % 2)], ids=["small", "large", "some"]
)
@pytest.mark.sampled
def test_a_curve(sigma_x):
    fit = jaxqn.curve_fit(decay, [4, 1], X, Y, 0.05, sigma_x=sigma_x)
    agree(fit, joint(decay, [4, 1], X, Y, 0.05, sigma_x))
    assert fit.dof == 23


@pytest.mark.slow
def test_in_float32_with_other_units():
    expected = joint(decay, [4e6, 1e4], 1e-4 * X, 1e6 * Y, 5e4, 1e-5)
    with jax.enable_x64(False):
        agree(
            jaxqn.curve_fit(decay, [4e6, 1e4], 1e-4 * X, 1e6 * Y, 5e4, sigma_x=1e-5), expected, 1e-4
        )


def test_a_line_is_the_first_principal_axis():
    fit = jaxqn.curve_fit(lambda p, x: p[0] + p[1] * x, [0, -1], X, Y, sigma_x=1)
    axis = np.linalg.eigh(np.cov(X, Y))[1][:, 1]
    np.testing.assert_allclose(fit.x[1], axis[1] / axis[0])


@pytest.mark.slow
def test_several_coordinates_as_an_array_or_by_name():
    x, surface = np.stack([X, np.cos(3 * X)]), lambda p, x: decay(p, x[0]) + p[2] * x[1] ** 2
    errors = np.array([[0.1], [0.3]])
    expected = joint(surface, [4, 1, 0.1], x, Y + x[1] ** 2, 0.05, errors)
    agree(
        jaxqn.curve_fit(surface, [4, 1, 0.1], x, Y + x[1] ** 2, 0.05, sigma_x=errors),
        expected,
        1e-5,
    )
    named, by_name = {"t": x[0], "u": x[1]}, lambda p, x: surface(p, (x["t"], x["u"]))
    fit = jaxqn.curve_fit(by_name, [4, 1, 0.1], named, Y + x[1] ** 2, 0.05, sigma_x={"t": 0.1})
    agree(fit, joint(surface, [4, 1, 0.1], x, Y + x[1] ** 2, 0.05, np.array([[0.1], [0]])), 1e-5)


@pytest.mark.slow
def test_a_batch_with_gaps_and_errors_of_its_own():
    y, errors = np.stack([Y, np.where(X > 3, np.nan, Y)]), np.array([0.1, 0.2])
    options = {"sigma_x": errors, "mapped": "sigma_x", "nan_policy": "omit"}
    fits = jaxqn.curve_fit_batch(decay, [4, 1], X, y, 0.05, **options)
    for k, kept in enumerate(np.isfinite(y)):
        fit = jax.tree.map(lambda leaf, k=k: leaf[k], fits)
        agree(fit, joint(decay, [4, 1], X[kept], Y[kept], 0.05, errors[k]))


@pytest.mark.slow
def test_data_sets_of_which_one_has_exact_x():
    model = lambda p, x: {name: decay(p, t) for name, t in x.items()}
    x, y = ({"a": data[:10], "b": data[10:]} for data in (X, Y))
    fit = jaxqn.curve_fit(model, [4, 1], x, y, 0.05, sigma_x={"a": 0.1, "b": None})
    agree(fit, joint(decay, [4, 1], X, Y, 0.05, 0.1 * (np.arange(25) < 10)))


@pytest.mark.slow
def test_the_derivative_by_the_data_allows_for_the_shifts():
    rate = lambda x, y: jaxqn.curve_fit(decay, [4, 1], x, y, 0.05, sigma_x=0.3).x[1]
    by_x, by_y = jax.grad(rate, (0, 1))(X, Y)
    dx, dy = 1e-5 * np.cos(X), 1e-5 * np.sin(5 * X)
    change = (rate(X + dx, Y + dy) - rate(X - dx, Y - dy)) / 2
    np.testing.assert_allclose(by_x @ dx + by_y @ dy, change, 1e-4)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: decay(p, x - x.mean()),
        lambda p, x: jnp.convolve(decay(p, x), jnp.ones(3), "same"),
    ],
    ids=["mean", "convolution"],
)
@pytest.mark.slow
def test_a_model_that_reads_other_points_is_refused(model):
    with pytest.raises(ValueError, match="depends on that point's x alone"):
        jaxqn.curve_fit(model, [4, 1], X, Y, sigma_x=0.1)
    assert not jaxqn.curve_fit_batch(model, [4, 1], X, Y[None], sigma_x=0.1).success.any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma_x": -1}, "`sigma_x` must not be negative"),
        ({"sigma_x": [1, 2]}, r"`sigma_x` has shape \(2,\)"),
        ({"sigma_x": np.nan}, "`sigma_x` has 1 missing"),
        ({"sigma": np.eye(25)}, "needs independent points"),
        ({"loss": "poisson", "ydata": np.abs(Y)}, "cannot take `sigma_x`"),
        ({"xdata": {"t": X}, "sigma_x": {"u": 1}}, r"`sigma_x` has \['u'\]"),
        ({"ydata": np.stack([Y, Y])}, "needs one x for each observation"),
        ({"ydata": Y + 1j}, "needs a real model"),
    ],
)
def test_bad_input_is_named(options, words):
    call = {"model": decay, "p0": [4, 1], "xdata": X, "ydata": Y, "sigma_x": 0.1}
    with pytest.raises(ValueError, match=words):
        jaxqn.curve_fit(**call | options)
