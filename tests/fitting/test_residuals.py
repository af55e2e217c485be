"""`least_squares` on bare residuals of any shape, against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation

import jaxqn
from jaxqn import Status

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, 30)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def misfit(p, y=Y):
    return decay(p, T) - y


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "cauchy", "f_scale": 0.1}, {"upper": [2.5, 9]}, {"fixed": [False, True]}],
    ids=str,
)
@pytest.mark.sampled
def test_it_gives_the_fit_of_the_same_curve(options):
    fit = jaxqn.least_squares(misfit, [1, 1], **options)
    curve = jaxqn.curve_fit(decay, [1, 1], T, Y, **options)
    assert fit.success and fit.dof == curve.dof
    np.testing.assert_allclose(fit.x, curve.x, rtol=1e-8)
    np.testing.assert_allclose(fit.covariance, curve.covariance, rtol=1e-6)


def test_a_pytree_of_real_and_complex_residuals_counts_each_number_once():
    waves = np.exp(1j * T[:7])

    def residual(p):
        return {"decay": [misfit(p)[:10], misfit(p)[10:].reshape(4, 5)], "waves": p[0] * waves - 3}

    def flat(p):
        found = residual(p)
        return np.concatenate([misfit(p), found["waves"].real, found["waves"].imag])

    fit, peer = jaxqn.least_squares(residual, [1, 1]), scipy.optimize.leastsq(flat, [1, 1])[0]
    np.testing.assert_allclose(fit.x, peer, rtol=1e-4)
    assert fit.dof == 30 + 14 - 2
    np.testing.assert_allclose(fit.chi_squares["decay"], np.sum(misfit(fit.x) ** 2))
    assert "χ² of 'waves'" in repr(fit)


@pytest.mark.slow
def test_fewer_residuals_than_unknowns_are_solved_and_leave_the_errors_infinite():
    fit = jaxqn.least_squares(lambda x: jnp.array([x @ x - 4, x[0] - x[1]]), jnp.arange(1.0, 5))
    assert fit.success and fit.chi_square < 1e-28 and np.isinf(fit.standard_errors).all()


@pytest.mark.parametrize("size", [1e-25, 1e25])
@pytest.mark.slow
def test_residuals_whose_squares_leave_float32_are_rescaled(size, float32):
    fit = jaxqn.least_squares(lambda p: size * misfit(p), [1, 1])
    plain = jaxqn.least_squares(misfit, [1, 1])
    np.testing.assert_allclose(fit.x, plain.x, rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors, plain.standard_errors, rtol=1e-3)


def test_an_exact_fit_keeps_errors_of_the_size_of_its_rounding():
    fit = jaxqn.least_squares(misfit, [1, 1], (decay([3, 0.7], T),))
    assert fit.success and (fit.standard_errors < 1e-14).all()


def test_a_residual_that_is_nan_fails_by_its_place_unless_it_is_omitted():
    y = np.where(np.arange(30) == 4, np.nan, Y)
    assert "at observation [4]" in jaxqn.least_squares(misfit, [1, 1], (y,)).message
    fit = jaxqn.least_squares(misfit, [1, 1], (y,), nan_policy="omit")
    curve = jaxqn.curve_fit(decay, [1, 1], T, y, nan_policy="omit")
    np.testing.assert_allclose(fit.covariance, curve.covariance, rtol=1e-6)


@pytest.mark.slow
def test_it_maps_and_differentiates():
    rate = lambda y: jaxqn.least_squares(misfit, jnp.ones(2), (y,)).x[1]
    rates, gradients = jax.jit(jax.vmap(jax.value_and_grad(rate)))(np.stack([Y, 2 * Y]))
    step = 1e-5 * np.cos(T)
    np.testing.assert_allclose(rates, rate(Y))
    np.testing.assert_allclose(gradients[0] @ step, (rate(Y + step) - rate(Y - step)) / 2, 1e-5)


@pytest.mark.slow
def test_its_profile_intervals_are_the_curves():
    found = jaxqn.least_squares(misfit, [1, 1]).profile_intervals(misfit)
    expected = jaxqn.curve_fit(decay, [1, 1], T, Y).profile_intervals(decay, T, Y)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(TypeError, match="as `args=`"):
        jaxqn.least_squares(misfit, [1, 1]).profile_intervals(misfit, (Y,))


def test_without_errors_a_fit_says_so_and_pickles():
    fit = pickle.loads(pickle.dumps(jaxqn.curve_fit(decay, [1, 1], T, Y, errors=None)))
    assert fit.success and fit.covariance is None and fit.dof == 28
    assert np.isnan(fit.standard_errors).all() and "`errors=None`" in repr(fit)
    fits = jaxqn.curve_fit_batch(decay, [1, 1], T, np.stack([Y, Y]), errors=None)
    np.testing.assert_allclose(fits.chi_square, fit.chi_square)
    assert "`errors=None`" in repr(fits) and len(fits.to_frame()) == 2


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.sampled
def test_a_pose_has_the_errors_of_a_fit_by_its_rotation_vector(x64):
    rng = np.random.default_rng(1)
    cloud, turn = rng.normal(size=(20, 3)), Rotation.from_rotvec([0.5, -1, 0.8])
    seen = turn.apply(cloud) + np.arange(1, 4) + rng.normal(0, 0.05, cloud.shape)
    with jax.enable_x64(x64):
        fit = jaxqn.least_squares(
            lambda p: cloud @ p["R"].T + p["t"] - seen,
            {"R": jnp.eye(3), "t": jnp.zeros(3)},
            manifold={"R": jaxqn.manifolds.SpecialOrthogonal(3), "t": None},
        )
    entries = lambda v: np.concatenate([Rotation.from_rotvec(v[:3]).as_matrix().ravel(), v[3:]])
    residual = lambda v: (Rotation.from_rotvec(v[:3]).apply(cloud) + v[3:] - seen).ravel()
    peer = scipy.optimize.least_squares(residual, np.zeros(6), "3-point", xtol=1e-15, ftol=1e-15)
    covariance = 2 * peer.cost / 54 * np.linalg.inv(peer.jac.T @ peer.jac)
    chain = scipy.optimize.approx_fprime(peer.x, entries)
    assert fit.success and fit.dof == 54
    np.testing.assert_allclose(fit.x["R"].ravel(), entries(peer.x)[:9], atol=1e-5)
    np.testing.assert_allclose(fit.covariance, chain @ covariance @ chain.T, atol=1e-7)


@pytest.mark.slow
def test_a_direction_that_is_fitted_at_a_pole_converges():
    target = np.array([[0.1, 0, 1], [-0.1, 0, 1], [0, 0.2, 1], [0, -0.2, 1]])
    start, sphere = jnp.array([0.6, 0, 0.8]), jaxqn.manifolds.Sphere(3)
    fit = jaxqn.least_squares(lambda x: x - target, start, manifold=sphere)
    assert fit.status == Status.CONVERGED and fit.dof == 10
    np.testing.assert_allclose(fit.x, [0, 0, 1], atol=1e-9)
    np.testing.assert_allclose(fit.standard_errors, [0.05, 0.05, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("residual", "options", "words"),
    [
        (3, {}, "`residual` must be a function"),
        (lambda p: [], {}, "`residual` must return at least one"),
        (lambda p: "no", {}, r"`residual\(...\)` holds text"),
        (misfit, {"loss": "poisson"}, "Use `curve_fit`"),
        (misfit, {"errors": "exact"}, "`errors`"),
        (misfit, {"jac_sparsity": 0}, "without forming its Jacobian"),
        (misfit, {"bounds": (0, 1)}, "lower=..., upper=..."),
    ],
)
def test_bad_input_is_named(residual, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxqn.least_squares(residual, [1, 1], **options)
