"""`covariance` on constraints and on manifolds."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint

COUNTS = np.array([20.0, 30.0, 50.0])
SHARES = COUNTS / 100


def multinomial(p):
    return -COUNTS @ jnp.log(p)


def test_shares_that_sum_to_one():
    covariance = lambda p: jaxqn.covariance(multinomial, p, constraints=Constraint(jnp.sum, 1, 1))
    assert_allclose(covariance(SHARES), (np.diag(SHARES) - np.outer(SHARES, SHARES)) / 100)
    assert np.isnan(covariance(SHARES * 1.1)).all()  # which violates the constraint
    assert np.isnan(covariance(SHARES[::-1])).all()  # which is no optimum


@pytest.mark.parametrize(
    "where",
    [
        {"constraints": Constraint(lambda u: u @ u, upper=1)},
        pytest.param({"manifold": jaxqn.manifolds.Sphere(3)}, marks=pytest.mark.slow),
    ],
)
def test_a_direction_has_all_its_curvature_from_the_sphere(where):
    mean = np.array([2, -1, 2]) / 3
    found = jaxqn.covariance(lambda u: -50 * mean @ u, mean, **where)
    assert_allclose(found, (np.eye(3) - np.outer(mean, mean)) / 50, atol=1e-12)


@pytest.mark.slow
def test_the_others_are_conditional_on_a_bound():
    p, one = np.array([0.4, 0.225, 0.375]), Constraint(jnp.sum, 1, 1)
    errors = jaxqn.standard_errors(multinomial, p, constraints=one, lower=[0.4, 0, 0])
    conditional = 0.6 * np.sqrt(0.375 * 0.625 / 80)
    assert_allclose(errors, [np.nan, conditional, conditional])
