"""Whole numbers as `xdata`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqn

CHANNELS = np.arange(0, 2048, 64)
GROUPS, GAINS = np.arange(32) % 2, np.linspace(1, 2, 2048)


def cubic(p, x):
    return p[0] * -x / 1e3 + p[1] * x**3 / 1e9


def fits_exactly(model, x, y, **options):
    fit = jaxqn.curve_fit(model, [1, 1], x, y, **options)
    assert_allclose(fit.x, [2, 3], rtol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
def test_any_width_or_sign_fits_as_its_floats_do(x64):
    y = cubic([2, 3], CHANNELS.astype(float))
    with jax.enable_x64(x64):
        for x in (*map(CHANNELS.astype, ("int16", "uint16", "uint64")), jnp.asarray(CHANNELS)):
            fits_exactly(cubic, x, y)


def test_traced_whole_numbers_too(float32):
    y = cubic([2, 3], CHANNELS.astype(float))
    fit = jax.jit(lambda x: jaxqn.curve_fit(cubic, [1, 1], x, y))(CHANNELS.astype("uint16"))
    assert_allclose(fit.x, [2, 3], rtol=1e-4)


@pytest.mark.slow
def test_indices_keep_working_and_nothing_overflows_beside_them(float32):
    y = np.array([2, 3])[GROUPS] * CHANNELS**3.0 / 1e9
    fits_exactly(lambda p, x: p[x[0]] * x[1] ** 3 / 1e9, (GROUPS, CHANNELS), y)
    fits_exactly(lambda p, x: p[x[:, 0]] * x[:, 1] ** 3 / 1e9, np.c_[GROUPS, CHANNELS], y)
    frame = pd.DataFrame({"group": GROUPS, "channel": CHANNELS, "label": "a"})
    gaps = np.where(CHANNELS == 640, np.nan, y)
    fits_exactly(lambda p, d: p[d.group] * d["channel"] ** 3 / 1e9, frame, gaps, nan_policy="omit")
    y = GAINS[CHANNELS] * cubic([2, 3], CHANNELS.astype(float))
    fits_exactly(lambda p, x: jnp.asarray(GAINS)[x] * cubic(p, x), CHANNELS.astype("uint16"), y)
