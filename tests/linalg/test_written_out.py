"""The forms that take the place of a library for small matrices, against NumPy in float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqn.linalg import factorisations, products
from tests.problems import both_precisions


def graded(seed, condition):
    """Five rows of 40, whose singular values fall evenly from one."""
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(5, 40)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, 5) @ right


@both_precisions
def test_gram_schmidt_keeps_the_small_singular_values(dtype):
    """Cholesky's factor of the square would lose them at this condition number."""
    eps = np.finfo(dtype).eps
    for seed in range(10):
        rows = graded(seed, eps**-0.7).astype(dtype)
        triangle = np.float64(jax.jit(factorisations._gram_schmidt)(rows))
        assert not np.tril(triangle, -1).any()
        singular = (np.linalg.svd(np.float64(a), compute_uv=False) for a in (triangle, rows))
        assert_allclose(*singular, rtol=0, atol=20 * eps)


@pytest.mark.parametrize("row", [0, 2])
def test_gram_schmidt_passes_over_a_row_of_zeros(row):
    rows = graded(0, 10) * (np.arange(5) != row)[:, None]
    triangle = np.asarray(jax.jit(factorisations._gram_schmidt)(rows))
    assert_allclose(triangle.T @ triangle, rows @ rows.T, atol=1e-14)


def test_back_substitution():
    triangle, columns = np.linalg.qr(graded(0, 100).T, "r"), graded(1, 10)
    found = jax.jit(factorisations._back_substitution)(triangle, columns)
    assert_allclose(found, np.linalg.solve(triangle, columns), atol=1e-12)


def test_products_entry_by_entry():
    left, right = graded(0, 10), graded(1, 10)[:3]
    assert_allclose(products._entry_by_entry(left, right, False), left @ right.T, atol=1e-14)
    assert_allclose(products._entry_by_entry(left, left, True), left @ left.T, atol=1e-14)


@pytest.mark.parametrize("length", [3, 8, 81, 256, 257, 512, 1000, 300_007])
def test_products_in_blocks_lose_no_column_and_few_digits(length):
    left, right = np.random.default_rng(length).uniform(1, 2, (2, 3, length)).astype("float32")
    found = jax.jit(products.row_products)(left, right[:2])
    assert_allclose(found, np.float64(left) @ np.float64(right[:2]).T, rtol=5e-7)
