"""The trust-region step, against the conditions that characterise it."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxqn.curvature.model import trust_region_step


def test_the_step_is_the_global_minimum_of_the_model():
    rng, solve = np.random.default_rng(0), jax.jit(trust_region_step)
    for trial in range(60):
        B = np.diag(rng.normal(trial % 3, 1, 4))
        g, radius = rng.normal(size=4), 10 ** rng.uniform(-2, 2)
        if trial % 5 == 0:  # the hard case
            g[np.argmin(np.diag(B))] = 0
        s = np.asarray(solve(B, g, np.ones(4), radius))
        shift = -(g + B @ s) @ s / (s @ s)
        assert_allclose(B @ s + shift * s, -g, atol=1e-6)
        assert shift >= max(0, -B.diagonal().min()) - 1e-6
        assert np.linalg.norm(s) <= radius * (1 + 1e-6)
        assert abs(shift * (np.linalg.norm(s) / radius - 1)) < 1e-5
