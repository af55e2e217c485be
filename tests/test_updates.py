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


DIRECT = ["bfgs_direct", "dfp_direct", "broyden_direct", "sr1_direct", "psb_direct"]
INVERSE = {
    "bfgs_inverse": {},
    "dfp_inverse": {},
    "sr1_inverse": {},
    "broyden_inverse": {"phi": 0.5, "sBs": None},
    "ssbfgs_inverse": {"sBs": None},
    "ssbroyden_inverse": {"sBs": None},
}


def update(name, matrix, s, y):
    options = dict(INVERSE.get(name, {}))
    if "sBs" in options:
        options["sBs"] = s @ np.linalg.solve(matrix, s)
    return jax.jit(getattr(updates, name))(matrix, s, y, **options)


@pytest.mark.parametrize("name", [*DIRECT, *INVERSE])
def test_secant_equation_symmetry_and_definiteness(name):
    for seed in range(10):
        matrix, s, y = sample(seed, n=1 if seed == 0 else 5)
        new = update(name, matrix, s, y)
        source, image = (s, y) if name in DIRECT else (y, s)
        assert_allclose(new @ source, image, atol=1e-10)
        assert_array_equal(new, new.T)
        assert name[:3] in ("sr1", "psb") or np.linalg.eigvalsh(new).min() > 0


@pytest.mark.parametrize("name", [*DIRECT, *INVERSE])
def test_a_matrix_that_already_fits_is_left_alone(name):
    _, s, _ = sample(0)
    assert_allclose(update(name, np.eye(5), s, s), np.eye(5), atol=1e-12)


@pytest.mark.parametrize("name", ["bfgs", "dfp", "broyden", "sr1"])
def test_direct_and_inverse_forms_are_inverses(name):
    H, s, y = sample(3)
    product = update(f"{name}_direct", np.linalg.inv(H), s, y) @ update(f"{name}_inverse", H, s, y)
    assert_allclose(product, np.eye(5), atol=1e-10)


def test_broyden_blends_bfgs_and_dfp():
    B, s, y = sample(4)
    blend = 0.7 * updates.bfgs_direct(B, s, y) + 0.3 * textbook_bfgs(B, y, s)
    assert_allclose(updates.broyden_direct(B, s, y, 0.3), blend)


def test_psb_against_its_textbook_form():
    B, s, y = sample(5)
    r, ss = y - B @ s, s @ s
    expected = B + (np.outer(r, s) + np.outer(s, r)) / ss - r @ s * np.outer(s, s) / ss**2
    assert_allclose(updates.psb_direct(B, s, y), expected)


@pytest.mark.parametrize("factor", [0.003, 0.1, 5.0])
def test_self_scaling_against_its_published_form(factor):
    H, s, y = sample(6)
    H = factor * H
    u, sy, sBs = H @ y, s @ y, s @ np.linalg.solve(H, s)
    b, h, v = sBs / sy, y @ u / sy, s / sy - u / (y @ u)

    def published(phi, tau):
        kept = H - np.outer(u, u) / (y @ u) + phi * (y @ u) * np.outer(v, v)
        return kept / tau + np.outer(s, s) / sy

    a, m = b * h - 1, min(1, 1 / b)
    r = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = 1 + a * theta
    p = abs(sigma) ** (1 / (1 - len(s)))
    tau = min(m * p, sigma) if theta <= 0 else m * min(p, 1 / theta)
    assert_allclose(updates.ssbfgs_inverse(H, s, y, sBs), published(1, m))
    assert_allclose(updates.ssbroyden_inverse(H, s, y, sBs), published((1 - theta) / sigma, tau))
