"""Indexing a batch, and the labels of xarray on the way in and out."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn

T = np.linspace(0, 4, 12)
RATES = xr.DataArray(
    np.linspace(0.5, 2, 6).reshape(2, 3),
    {"y": ("y", [0.5, 1.5], {"units": "mm"}), "x": list("abc")},
)
CUBE = (np.exp(-xr.DataArray(T, {"t": T}) * RATES) + 0.01 * np.sin(9 * T)[:, None, None]).transpose(
    "y", "t", "x"
)
START = {"height": 1, "rate": 1}


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


def labelled(cube=CUBE, p0=START, **options):
    return jaxqn.curve_fit_batch(decay, p0, cube.t, cube, **{"dims": "t"} | options)


def plain(**options):
    cube = CUBE.transpose("y", "x", "t").values
    return jaxqn.curve_fit_batch(decay, START, T, cube, batch_dims=2, **options)


def test_a_cube_comes_back_on_its_coordinates():
    fits, expected = pickle.loads(pickle.dumps(labelled())), plain()
    found = fits.to_xarray()
    assert list(found) == list(expected.to_frame())
    xr.testing.assert_identical(found.coords.to_dataset(), RATES.coords.to_dataset())
    assert_array_equal(found.rate_error, expected.standard_errors["rate"])
    assert (found.status == "CONVERGED").all() and abs(found.rate - RATES).max() < 0.05
    assert fits.to_frame().rate[1.5, "b"] == found.rate.sel(y=1.5, x="b")
    assert expected.to_xarray().rate.dims == expected.result.to_xarray().rate.dims


def test_other_inputs_are_aligned_by_their_names():
    shuffled = lambda array: array.T.isel(x=[2, 0, 1])
    start = {"height": 1, "rate": shuffled(RATES)}
    fits = labelled(p0=start, fixed="rate", mask=shuffled(RATES > 0.6)).to_xarray()
    xr.testing.assert_allclose(fits.rate, RATES.where(RATES > 0.6))
    sigma = xr.DataArray([3.0, 1, 2], {"x": list("cab")})
    weighted = labelled(sigma=sigma).chi_square
    assert_allclose(weighted * np.array([1, 4, 9]), plain().chi_square, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"dims": "time"}, ValueError, "`dims` must name some of the dims"),
        ({"dims": ("x", "y", "t")}, ValueError, "leave others for the batch"),
        ({"mask": RATES[:, :2] > 0}, ValueError, "`mask` lacks some of `ydata`'s coordinates"),
        ({"sigma": xr.DataArray([1, 2], dims="x")}, ValueError, "`sigma` has 2 entries along 'x'"),
    ],
)
def test_bad_input_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        labelled(**options)


def test_dims_need_labels():
    with pytest.raises(TypeError, match="`batch_dims`"):
        jaxqn.curve_fit_batch(decay, START, T, np.ones((2, 12)), dims="t")


@pytest.mark.parametrize(
    "index",
    [1, (1, -1), (..., 0), np.s_[:, 1:], RATES.values > 1, ([1, 0], [2, 2]), (None, 0), (0, [2])],
    ids=str,
)
def test_a_batch_is_indexed_as_an_array_is(index):
    fits = labelled()
    part, pick = fits[index], lambda array: np.asarray(array)[index]
    assert_array_equal(part.x["rate"], pick(fits.x["rate"]))
    assert_array_equal(part.covariance[..., 0, 1], pick(fits.covariance[..., 0, 1]))
    assert_array_equal(fits.result[index].nit, pick(fits.result.nit))
    found, names = part.to_xarray(), RATES.x.broadcast_like(RATES).transpose("y", "x")
    assert_array_equal(found.x.broadcast_like(found.rate).transpose(*found.rate.dims), pick(names))
    assert "Fit" in repr(part)


def test_one_pixel_is_a_fit_like_any_other():
    pixel, y = labelled()[1, 2], CUBE[1, :, 2]
    assert "±" in repr(pixel) and len(jaxqn.plot.fit(decay, pixel, T, y).lines) > 1
    assert len(list(plain())) == 2
    assert jax.jit(lambda fits, k: fits[k, 2].x["rate"])(plain(), 1) == pixel.x["rate"]
    with pytest.raises(IndexError):
        plain()[2]
    with pytest.raises(TypeError, match="Only a batch can be indexed"):
        pixel["x"]


def test_the_map_of_a_parameter():
    fits = labelled(mask=RATES > 0.6)
    ax = jaxqn.plot.parameter_map(fits, "rate")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert_array_equal(ax.collections[0].get_array().filled(np.nan), fits.x["rate"])
    with pytest.raises(ValueError, match="`name` must be one of"):
        jaxqn.plot.parameter_map(fits, "speed")
    with pytest.raises(ValueError, match="two axes"):
        jaxqn.plot.parameter_map(fits[0], "rate")


@pytest.mark.slow
def test_the_profile_of_a_linear_parameter_is_its_parabola():
    y = CUBE[0, :, 0].values
    fit = jaxqn.curve_fit(decay, START, T, y, fixed="rate")
    places, rises = jaxqn.plot.profile(decay, fit, "height", T, y).lines[0].get_data()
    assert len(places) == 13
    assert_allclose(((places - fit.x["height"]) / fit.standard_errors["height"]) ** 2, rises, 1e-4)


@pytest.mark.slow
def test_the_display_shows_scalars_before_a_long_array():
    residual = lambda p: jnp.concatenate([p["a"], p["a"] - 1, p["z"] - jnp.arange(3)])
    shown = repr(jaxqn.least_squares(residual, {"a": np.zeros(20), "z": 0}))
    assert shown.index("x['z']") < shown.index("x['a'][0]") and "9 more: `.to_frame()" in shown
