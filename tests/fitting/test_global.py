"""Fits with `shared`, against the dense fit of all rows at once."""

import os
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status

RNG = np.random.default_rng(0)
T = np.linspace(0, 5, 24)
TRUTH = RNG.uniform(20, 60, (12, 1)) * np.exp(-0.8 * T) + RNG.uniform(1, 5, (12, 1))
Y = RNG.normal(TRUTH, 0.5)
START = {"floor": 2.0, "height": 30.0, "rate": 2.0}


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def fitted(y=Y, **options):
    return jaxqn.curve_fit_batch(decay, START, T, y, shared="rate", **options)


def joint(y=Y, model=decay, start=START, shared=("rate",), **options):
    start = {k: v if k in shared else np.full((len(y), 1), v) for k, v in start.items()}
    return jaxqn.curve_fit(model, start, T, y, **options)


def agree(fits, dense, rows=slice(None), rtol=1e-6):
    assert dense.success and np.all(fits.success[rows]) and np.all(fits.dof[rows] == dense.dof)
    for found, expected in ((fits.x, dense.x), (fits.standard_errors, dense.standard_errors)):
        for name in expected:
            own = np.ravel(found[name][rows])
            np.testing.assert_allclose(own, np.ravel(expected[name]) + 0 * own.clip(0, 1), rtol)
    np.testing.assert_allclose(fits.chi_square[rows].sum(), dense.chi_square, rtol)


def test_the_rows_have_the_estimates_and_the_marginal_errors_of_the_joint_fit():
    fits, dense = pickle.loads(pickle.dumps(fitted())), joint()
    agree(fits, dense)
    places = [3, 15, 24]
    np.testing.assert_allclose(fits.covariance[3], dense.covariance[np.ix_(places, places)], 1e-6)
    np.testing.assert_allclose(fits.reduced_chi_square.mean(), dense.reduced_chi_square)
    assert np.ptp(fits.x["rate"]) == 0 and "12 of 12 converged" in repr(fits)
    assert "fixed" not in repr(jax.tree.map(lambda leaf: leaf[0], fits))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lower": {"floor": 3}},
        {"lower": {"rate": 0.9}},
        {"fixed": "floor", "sigma": 0.5, "absolute_sigma": True},
        {"loss": "soft_l1", "f_scale": 0.7},
        {"loss": "poisson", "y": RNG.poisson(TRUTH), "lower": 0},
        {"gtol": 1e-7},
    ],
    ids=" ".join,
)
def test_options_apply_as_in_the_joint_fit(options):
    agree(fitted(**options), joint(**options))


@pytest.mark.slow
def test_a_dead_row_fails_alone_in_a_masked_cube_on_disk(tmp_path):
    cube = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", float, (3, 4, 24))
    cube[:], mask = Y.reshape(3, 4, 24), np.arange(12).reshape(3, 4) != 7
    cube[0, 2, 5] = np.nan
    fits = fitted(cube, batch_dims=2, mask=mask, chunk_size=4)
    assert (fits.status[0, 2], fits.status[1, 3]) == (Status.NONFINITE_START, Status.NOT_RUN)
    agree(fits, joint(np.delete(Y, [2, 7], 0)), np.asarray(fits.success))


@pytest.mark.slow
def test_a_row_whose_own_fit_runs_off_is_left_out():
    def model(p, t):
        return p["top"] * t / (p["half"] + t) + p["offset"]

    start = {"top": 5.0, "half": 1.0, "offset": 0.0}
    y = RNG.normal(model({"top": 6, "half": RNG.uniform(0.5, 2, (6, 1)), "offset": 1}, T), 0.05)
    fits = jaxqn.curve_fit_batch(model, start, T, np.vstack([y, 1 + T**2 / 9]), shared="offset")
    assert fits.status[-1] == Status.UNBOUNDED
    agree(fits, joint(y, model, start, ("offset",)), slice(6))


@pytest.mark.slow
def test_a_shared_parameter_that_the_rows_make_up_for_has_no_error_bar():
    model, start = (
        lambda p, t: decay(p | {"height": p["gain"] * p["height"]}, t),
        START | {"gain": 1.0},
    )
    fits, plain = jaxqn.curve_fit_batch(model, start, T, Y, shared=["gain", "rate"]), fitted()
    assert fits.success.all() and (fits.dof == plain.dof).all()
    assert (
        np.isinf(fits.standard_errors["gain"]).all()
        and np.isinf(fits.standard_errors["height"]).all()
    )
    for name in ("rate", "floor"):
        np.testing.assert_allclose(fits.standard_errors[name], plain.standard_errors[name], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 1e-24])
def test_in_float32_at_any_scale(size):
    dense, start = joint(), START | {"floor": 2 * size, "height": 30 * size}
    with jax.enable_x64(False):
        fits = jaxqn.curve_fit_batch(decay, start, T, size * Y, shared="rate")
    assert fits.success.all()
    np.testing.assert_allclose(fits.x["rate"], dense.x["rate"], 1e-5)
    np.testing.assert_allclose(
        fits.standard_errors["height"] / size, dense.standard_errors["height"][:, 0], 1e-3
    )


@pytest.mark.slow
def test_on_a_mesh(on_cpu):
    agree(fitted(Y[:11], mesh=jax.make_mesh((2,), ("rows",))), joint(Y[:11]))


@pytest.mark.slow
def test_it_is_differentiated_under_jit_past_a_dead_row():
    def summary(fit):
        return fit.x["rate"].ravel()[0] + fit.x["floor"].ravel()[1]

    y = np.vstack([Y[:4], np.full(24, np.nan)])
    found = jax.jit(jax.grad(lambda y: summary(fitted(y))))(y)
    expected = jax.grad(lambda y: summary(joint(y)))(Y[:4])
    np.testing.assert_allclose(found, np.vstack([expected, np.zeros(24)]), atol=1e-8)


@pytest.mark.slow
def test_it_maps():
    fits = jax.vmap(fitted)(Y.reshape(2, 6, 24))
    agree(jax.tree.map(lambda leaf: leaf[1], fits), joint(Y[6:]))


def test_a_limit_or_an_interrupt_ends_all_rows(interruptible, monkeypatch):
    assert (fitted(maxiter=1).status == Status.MAX_ITERATIONS).all()
    plan = jaxqn.fitting.global_fit.plan.Plan
    evaluated = plan.evaluated
    monkeypatch.setattr(
        plan, "evaluated", lambda *a: os.kill(os.getpid(), signal.SIGINT) or evaluated(*a)
    )
    assert (fitted().status == Status.STOPPED).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shared": "rates"}, r"`shared` has \['rates'\]"),
        ({"shared": {"rate": 1}}, "`shared` must be"),
        ({"method": "bfgs"}, "cannot take `method`"),
        ({"maxiter": np.ones(12), "mapped": "maxiter"}, "`maxiter` is of the whole fit"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.curve_fit_batch(decay, START, T, Y, **{"shared": "rate"} | options)
