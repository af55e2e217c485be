"""A Jacobian that leaves out zeros is the one that `jacfwd` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.compat import jaxprs
from jaxqn.tracing import sparse_tangents

X, POINT = np.linspace(0, 6, 25), np.array([2, 1.5, 0.5, 1, 4, 0.7, 0.3, 0.1])


def bell(height, centre, width):
    return height * jnp.exp(-(((X - centre) / width) ** 2))


def two_peaks(p):
    return bell(*p[:3]) + bell(p[3], p[4], p[5]) + p[-2] - p[-1] * X


SPARSE = {
    "slices": two_peaks,
    "rows": lambda p: sum(bell(*row) for row in p[:6].reshape(2, 3)) + p[6],
    "a stride, and a shared width": lambda p: bell(*p[::3]) + bell(p[1], p[4], p[6]),
    "split": lambda p: sum(a * jnp.sin(b * X) for a, b in jnp.split(p, 4)),
    "data sets": lambda p: jnp.concatenate([bell(*p[:3]), bell(*p[3:6]), p[6:]]),
    "a branch": lambda p: jnp.where(p[7] < X, jax.jit(bell)(*p[:3]), bell(*p[3:6])),
}
DENSE = {
    "one sum": lambda p: jnp.sin(p.sum() * X) ** 2,
    "a product": lambda p: np.vander(X, 8) @ p,
    "a loop": lambda p: jax.lax.fori_loop(0, 2, lambda _, v: v + two_peaks(p), X),
}


@pytest.mark.parametrize("name", SPARSE)
def test_it_and_its_derivative_are_those_of_jacfwd(name):
    model = SPARSE[name]
    sparse = lambda p: sparse_tangents.with_jacobian(model, p)
    with_change = lambda jacobian: jax.jit(lambda p: jax.jvp(jacobian, (p,), (p[::-1],)))(POINT)
    found, expected = with_change(sparse), with_change(lambda p: (model(p), jax.jacfwd(model)(p).T))
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(own, other, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", DENSE)
def test_a_model_without_such_zeros_is_declined(name):
    with pytest.raises(sparse_tangents.Dense):
        jax.make_jaxpr(lambda p: sparse_tangents.with_jacobian(DENSE[name], p))(POINT)


def test_the_work_does_not_grow_with_the_square_of_the_peaks():
    def products(count):
        model = lambda p: sum(bell(*row) for row in p.reshape(-1, 3))
        program = jax.make_jaxpr(lambda p: sparse_tangents.with_jacobian(model, p))
        operations = jaxprs.all_operations(program(np.ones(3 * count)))
        return sum(each.output_types[0].size for each in operations if each.name == "mul")

    assert products(8) == 2 * products(4)


def test_a_fit_by_names_has_the_errors_of_its_jacobian():
    names, y = "abcdefgh", two_peaks(POINT) + 0.02 * np.sin(40 * X)
    model = lambda p, _: two_peaks([p[name] for name in names])
    fit = jaxqn.curve_fit(model, dict(zip(names, POINT, strict=True)), X, y)
    J = jax.jacfwd(two_peaks)(jnp.array(list(fit.x.values())))
    assert fit.success
    assert_allclose(fit.covariance, fit.reduced_chi_square * np.linalg.inv(J.T @ J), rtol=1e-7)
