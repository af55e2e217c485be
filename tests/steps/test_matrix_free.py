"""Fits of many unknowns, by products with the Jacobian."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from bench import workloads

N = 300
RNG = np.random.default_rng(0)
NOISY = np.sin(np.arange(N) / 30) + RNG.normal(0, 0.2, N)


def smoothing(x, y, stiffness):
    return x - y, stiffness * jnp.diff(x, 2)


def matrix_of(stiffness):
    return np.vstack([np.eye(N), stiffness * np.diff(np.eye(N), 2, axis=0)]), np.pad(
        NOISY, (0, N - 2)
    )


@pytest.mark.parametrize("stiffness", [3.0, 1e5], ids=["by products", "by a factorisation"])
@pytest.mark.sampled
def test_the_estimates_and_the_errors_are_those_of_a_dense_solve(stiffness):
    units = 10 ** RNG.uniform(-6, 6, N)
    residual = lambda z, units, *more: smoothing(z * units, *more)
    fit = jaxqn.least_squares(residual, np.zeros(N), (units, NOISY, stiffness))
    matrix, b = matrix_of(stiffness)
    x, (squares,), *_ = np.linalg.lstsq(matrix, b)
    errors = np.linalg.norm(np.linalg.pinv(matrix), axis=1) * np.sqrt(squares / (N - 2))
    assert fit.success and fit.result.nit < 25
    np.testing.assert_allclose(fit.x * units, x, atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors * units, errors, 1e-5)


@pytest.mark.slow
def test_bounds_hold_and_the_fit_pickles():
    fit = jaxqn.least_squares(smoothing, np.zeros(N), (NOISY, 3.0), lower=-0.5, errors=None)
    expected = scipy.optimize.lsq_linear(*matrix_of(3.0), (-0.5, np.inf), "bvls").x
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.success and fit.dof == 2 * N - 2 - np.sum(expected > -0.5)
    np.testing.assert_allclose(fit.x, expected, atol=1e-7)
    assert np.all(fit.result.hess_inv @ np.ones(N) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_bundle_adjustment_reaches_the_noise_and_says_why_it_has_no_errors(x64):
    start, args = workloads.bundle(12, 400)
    with jax.enable_x64(x64):
        fit = jaxqn.least_squares(workloads.reprojection, start, args)
    assert fit.success and fit.result.nit < 15 and abs(fit.reduced_chi_square - 0.25) < 0.02
    assert fit.covariance is None and "Pass `errors='classical'`" in fit.message


@pytest.mark.slow
def test_a_gain_along_small_eigenvalues_is_not_lost_in_the_rounding_of_float32(float32):
    n = 10_000
    steps = np.random.default_rng(5).normal(1, 0.1, n - 1)
    chain = lambda x: (jnp.diff(x) - steps, x[0], x[-1] - x[0] - n)
    fit = jaxqn.least_squares(chain, np.zeros(n))
    assert fit.success and abs(fit.chi_square - (n - steps.sum()) ** 2 / n) < 2e-3


def test_its_memory_grows_with_the_size_and_not_with_its_square():
    solve = jax.jit(lambda y: jaxqn.least_squares(smoothing, y, (y, 3.0)).x)
    program = solve.trace(jax.ShapeDtypeStruct((100_000,), float)).jaxpr
    assert jaxqn.compat.liveness.peak_bytes(program) < 300 * 8 * 100_000


@pytest.mark.slow
def test_a_robust_loss_maps_and_differentiates():
    def middle(y):
        return jaxqn.least_squares(smoothing, y, (y, 3.0), "soft_l1", 0.2, errors=None).x[150]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(middle)))(np.stack([NOISY, -NOISY]))
    step = 1e-4 * np.cos(np.arange(N))
    np.testing.assert_allclose(values, np.array([1, -1]) * middle(NOISY), 1e-7)
    change = (middle(NOISY + step) - middle(NOISY - step)) / 2
    np.testing.assert_allclose(gradients[0] @ step, change, 1e-2)


@pytest.mark.slow
def test_a_derivative_that_is_nan_is_patched_as_in_a_small_fit():
    dose, group = np.tile([0.0, 1, 2, 4], N), np.arange(4 * N) // 4
    model = lambda p, x: (x[0] / p["scale"][x[1]]) ** p["power"]
    start, scales = {"scale": np.ones(N), "power": 0.7}, RNG.uniform(0.8, 1.3, N)
    fit = jaxqn.curve_fit(model, start, (dose, group), (dose / scales[group]) ** 0.5, errors=None)
    assert fit.success
    np.testing.assert_allclose(fit.x["scale"], scales, 1e-8)


@pytest.mark.slow
def test_a_large_manifold():
    sphere = jaxqn.manifolds.Sphere(N)
    fit = jaxqn.least_squares(lambda x: x - NOISY, np.eye(N)[0], manifold=sphere, errors=None)
    assert fit.success and fit.dof == 1
    np.testing.assert_allclose(fit.x, NOISY / np.linalg.norm(NOISY), atol=1e-8)
