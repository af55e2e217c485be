"""Derivatives of a constrained solution are right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import Constraint


def outputs(data):
    """The nearest point to a centre, within a disc and a half-plane, and above a bound."""
    centre, (square, level, bound, tilt) = data[:2], data[2:]
    limits = [
        Constraint(lambda x: x @ x, upper=square),
        Constraint(lambda x: x[0] + tilt * x[1], upper=level),
    ]
    fun, lower = lambda x: jnp.sum((x - centre) ** 2), jnp.stack([-jnp.inf, bound])
    result = jaxqn.minimize(fun, jnp.zeros(2), lower=lower, constraints=limits)
    return jnp.hstack([result.x, result.fun, *result.multipliers])


solved = jax.jit(outputs)
forwards = jax.jit(jax.jacfwd(outputs))
REGULAR = {
    "the disc": [3, 4, 1, 9, -9, 0.1],
    "the half-plane": [3, 4, 99, 1, -9, 0.5],
    "both": [3, 4, 1, 0.5, -9, 0.1],
    "the disc and the bound": [3, -4, 1, 9, -0.5, 0.1],
    "neither": [0.3, 0.4, 1, 9, -9, 0.1],
}


def differences(data, step=1e-5):
    each = [solved(data + h) - solved(data - h) for h in step * np.eye(data.size)]
    return np.transpose(each) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGULAR)
def test_they_agree_with_differences_of_the_solution(name):
    data = np.array(REGULAR[name], float)
    found = forwards(data)
    assert_allclose(found, differences(data), atol=1e-4)
    assert_allclose(found[2, 2:4], solved(data)[3:], atol=1e-12)


@pytest.mark.slow
def test_a_weakly_active_constraint_leaves_only_the_value_a_derivative():
    found = forwards(np.array([0.6, 0.8, 1, 9, -9, 0.1]))
    assert np.isnan(found[:2]).all()
    assert_allclose(found[2], 0, atol=1e-6)


@pytest.mark.slow
def test_dependent_constraints_leave_the_value_its_derivative_by_the_objective():
    found = forwards(np.array([3, 0, 1, 1, -9, 0.0]))
    assert np.isnan(found[:2]).all() and np.isnan(found[2, 2:4]).all()
    assert_allclose(found[2, :2], [4, 0], atol=1e-6)


@pytest.mark.slow
def test_a_circle_of_minima_has_no_derivative():
    assert np.isnan(jax.jacfwd(lambda c: on_circle(c, 1.0))(jnp.zeros(2))).all()


def on_circle(centre, radius):
    circle = Constraint(jnp.linalg.norm, radius, radius)
    return jaxqn.minimize(lambda x: jnp.sum((x - centre) ** 2), jnp.ones(2), constraints=circle).x


@pytest.mark.slow
def test_reverse_mode_through_a_batch_in_which_one_fails(float32):
    centres, radii = jnp.array([[3.0, 4], [0, 2], [1, 1]]), jnp.array([2.0, 1, -1])
    loss = lambda centres, radii: jax.vmap(on_circle)(centres, radii)[:2, 0].sum()
    by_centres, by_radii = jax.jit(jax.grad(loss, (0, 1)))(centres, radii)
    assert_allclose(by_centres, [[0.256, -0.192], [0.5, 0], [0, 0]], atol=1e-4)
    assert_allclose(by_radii, [0.6, 0, 0], atol=1e-4)


@pytest.mark.slow
def test_a_second_derivative():
    centre = jnp.array([3.0, 4.0])
    exact = jax.hessian(lambda c: 2 * c[0] / jnp.linalg.norm(c))(centre)
    assert_allclose(jax.hessian(lambda c: on_circle(c, 2.0)[0])(centre), exact, atol=1e-7)
