"""A fit with constraints agrees with the same fit in which they have been substituted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, (3, 30))
SUBSTITUTION = np.array([[1, 0], [-1, 0], [0, 1.0]])  # for p[1] = 1 - p[0]


def mixture(p, t):
    return p[0] * jnp.exp(-p[2] * t) + p[1] * jnp.exp(-t / 4)


def substituted(y):
    return jaxqn.curve_fit(lambda q, t: mixture([q[0], 1 - q[0], q[1]], t), [0.5, 1], T, y)


def shares(times):
    return lambda p: jnp.array([1, times]) * (p[0] + p[1])


Y = np.asarray(mixture([0.4, 0.65, 2], T)) + NOISE


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([1, 3], [1, 3]), ([0, 0], [1, 9])],
    ids=["redundant equalities", "one active inequality"],
)
def test_estimates_errors_and_freedom(lower, upper):
    fit = jaxqn.curve_fit(
        mixture, [1, 1, 1], T, Y[0], constraints=Constraint(shares(3), lower, upper)
    )
    known = substituted(Y[0])
    assert fit.success and fit.dof == known.dof == 28
    assert_allclose(fit.x[::2], known.x, rtol=1e-7)
    assert_allclose(fit.covariance, SUBSTITUTION @ known.covariance @ SUBSTITUTION.T, rtol=1e-6)
    assert "constraints[0]" in repr(fit)


def test_an_inactive_constraint_changes_nothing():
    fit = jaxqn.curve_fit(mixture, [1, 1, 1], T, Y[0], constraints=Constraint(shares(3), 0, 9))
    known = jaxqn.curve_fit(mixture, [1, 1, 1], T, Y[0])
    assert fit.dof == known.dof
    assert_allclose(fit.covariance, known.covariance, rtol=1e-5)


def test_what_a_constraint_decides_has_no_error_and_what_nothing_decides_an_infinite_one():
    model = lambda p, t: (p[0] + p[1]) * t + p[2]
    decided = Constraint(lambda p: [0.1 * p[0] + 0.1 * p[1], p[2] ** 2], [0.1, 4], [0.1, 4])
    fit = jaxqn.curve_fit(model, [1, 1, 1], T, T + 2 + NOISE[0], constraints=decided)
    assert fit.success and list(fit.standard_errors) == [np.inf, np.inf, 0] and fit.dof == 30


@pytest.mark.slow
def test_a_batch_of_extreme_data_in_float32(float32):
    size, one = 1e15, Constraint(lambda p: p[0] + p[1], 1, 1)
    model = lambda p, t: size * mixture(p, t)
    fits = jaxqn.curve_fit_batch(model, [1, 1, 1], T, size * Y, constraints=one)
    known = jax.vmap(substituted)(Y)
    assert fits.success.all()
    assert_allclose(fits.standard_errors[:, ::2], known.standard_errors, rtol=2e-3)
    slopes = fits.result.jac[:, 0]
    assert_allclose(fits.result.multipliers, slopes, rtol=1e-2)


@pytest.mark.slow
def test_least_squares_under_grad():
    def slope(total):
        fixed_sum = Constraint(lambda x, aim: x.sum(), total, total)
        return jaxqn.least_squares(
            lambda x, aim: x - aim, [0, 0], (T[:2],), constraints=fixed_sum
        ).x[0]

    assert_allclose(jax.grad(slope)(1.0), 0.5)


def test_what_cannot_take_constraints_says_so():
    one = Constraint(shares(3), [1, 3], [1, 3])
    with pytest.raises(ValueError, match="`constraints`"):
        jaxqn.curve_fit_batch(
            mixture, [1, 1, 1], T, Y, shared=[False, False, True], constraints=one
        )
    with pytest.raises(TypeError, match="`constraints`"):
        jaxqn.root(lambda p: p, [1, 1, 1], constraints=one)
    with pytest.raises(ValueError, match="`constraints`"):
        jaxqn.curve_fit(mixture, [1, 1, 1], T, Y[0], constraints=one).profile_intervals(
            mixture, T, Y[0]
        )


@pytest.mark.slow
def test_its_profile_intervals_are_those_of_the_substituted_fit():
    one = Constraint(lambda p: p[0] + p[1], 1, 1)
    fit = jaxqn.curve_fit(mixture, [1, 1, 1], T, Y[0], constraints=one)
    low, high = fit.profile_intervals(mixture, T, Y[0], constraints=one)
    model = lambda q, t: mixture([q[0], 1 - q[0], q[1]], t)
    (a, k), (b, m) = substituted(Y[0]).profile_intervals(model, T, Y[0])
    assert_allclose([low, high], [[a, 1 - b, k], [b, 1 - a, m]], rtol=1e-4)
