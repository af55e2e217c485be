"""The formulas, against textbook forms and their defining properties."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqn import updates
from tests.problems import random_quadratic


def sample(seed, n=5):
    """A positive definite matrix, and a pair with s.y > 0."""
    (H, s), (Q, _) = random_quadratic(n, seed), random_quadratic(n, seed + 100)
    return H, s, Q @ s


def textbook_bfgs(H, s, y):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ H @ V + np.outer(s, s) / (s @ y)


@pytest.mark.parametrize("seed", range(3))
def test_bfgs(seed):
    H, s, y = sample(seed)
    new = jax.jit(updates.bfgs_inverse)(H, s, y)
    assert_allclose(new, textbook_bfgs(H, s, y), atol=1e-12)
    assert_array_equal(new, new.T)
    assert_allclose(updates.bfgs_direct(np.linalg.inv(H), s, y) @ new, np.eye(5), atol=1e-10)


def test_two_loop_is_repeated_bfgs():
    H, v, _ = sample(0)
    S = np.random.default_rng(0).normal(size=(4, 5))
    S[0] = 0
    Y = S @ sample(1)[0]
    gamma = S[-1] @ Y[-1] / (Y[-1] @ Y[-1])
    starts = [(None, gamma * np.eye(5)), (H, H), (v**2, np.diag(v**2)), (lambda v: H @ v, H)]
    for h0, expected in starts:
        for s, y in zip(S[1:], Y[1:], strict=True):
            expected = textbook_bfgs(expected, s, y)
        assert_allclose(updates.two_loop(v, S, Y, h0), expected @ v)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match="`s` and `y`"):
        updates.bfgs_inverse(np.eye(2), np.ones(3), np.ones(3))
