"""The judge of the `verdicts` benchmark, on points whose nature is known."""

import jax.numpy as jnp
import numpy as np

from bench.examiner import Examiner


def landscape(x, scale):
    """Minima at x[0] = ±1 with a saddle between, and a dip in x[1] that levels out far from 0."""
    return scale * (2 + (x[0] ** 2 - 1) ** 2 - jnp.exp(-(x[1] ** 2)))


def test_minima_saddles_plateaus_and_precision():
    points = np.array([[1, 0], [0, 0], [1 + 1e-4, 0], [1, 50], [np.nan, 0]])
    examiner, scales, free = Examiner(landscape), np.full(5, 1e-9), np.zeros((5, 2), bool)
    fine, coarse = (examiner.examine(points, scales, dtype, free) for dtype in (float, "float32"))
    assert fine.improvable.tolist() == [False, True, True, False, True]
    assert coarse.improvable.tolist() == fine.grossly.tolist() == [False, True, False, False, True]
    assert np.argwhere(fine.idle).tolist() == np.argwhere(~fine.matters).tolist() == [[3, 1]]


def test_a_value_that_falls_for_ever_is_no_minimum():
    examiner = Examiner(lambda x, _: jnp.exp(-x[0]))
    assert examiner.examine(np.array([[60.0]]), np.zeros(1), float, np.zeros((1, 1), bool)).grossly
