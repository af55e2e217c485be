"""A batch of fits on the CPU, whose solver is compiled once for all models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.batch import apart, cuts
from jaxqn.compat import liveness

T = np.linspace(0, 4, 32)
START, TRUTH = [80, 1.5, 5], [90, 2, 4]

pytestmark = pytest.mark.usefixtures("on_cpu")


def hyperbola(p, t):
    return p[0] / (1 + t / p[1]) + p[2]


def noisy(rows=96):
    return hyperbola(TRUTH, T) + np.random.default_rng(0).normal(size=(rows, T.size))


def with_hard_rows():
    table = noisy()
    table[5], table[40], table[41] = hyperbola([30, 1, 2], T), np.nan, 7.0
    return table


def test_hard_rows_change_no_other_and_a_new_model_compiles_only_itself(compilations):
    fit = lambda model, table: jaxqn.curve_fit_batch(model, START, T, table, chunk_size=8)
    easy, mixed = fit(hyperbola, noisy()), fit(hyperbola, with_hard_rows())
    assert mixed.success[5] and mixed.status[40] == Status.NONFINITE_START
    assert_allclose(mixed.x[5], [30, 1, 2], rtol=1e-9)
    assert not np.isfinite(mixed.standard_errors[41, 1])
    others = ~np.isin(np.arange(96), [5, 40, 41])
    for before, after in zip(*map(jax.tree.leaves, (easy, mixed)), strict=True):
        assert_array_equal(np.asarray(before)[others], np.asarray(after)[others])

    # Each stage has one program for the model's steps, and one for its error bars.
    edited = lambda p, t: p[0] * p[1] / (p[1] + t) + p[2]
    compilations.clear()
    again = fit(edited, noisy())
    assert len(compilations) == 2
    fit(edited, with_hard_rows())
    assert len(compilations) == 4
    assert_allclose(again.x, easy.x, rtol=1e-6)


def test_a_row_that_is_finished_one_by_one_has_the_fit_of_a_single_call():
    table = with_hard_rows()
    fits = jaxqn.curve_fit_batch(hyperbola, START, T, table, chunk_size=8)
    for row in (0, 5):
        alone = jaxqn.curve_fit(hyperbola, START, T, table[row])
        assert_allclose(fits.x[row], alone.x, rtol=1e-9)
        assert_allclose(fits.standard_errors[row], alone.standard_errors, rtol=1e-6, atol=1e-11)


@pytest.mark.slow
def test_many_hard_rows_go_to_the_fused_stage_in_groups(monkeypatch):
    monkeypatch.setattr(apart, "_GROUP", 100)
    truths = np.outer(np.linspace(1, 2, cuts.few(1) + 10), TRUTH)
    table = noisy(2 * len(truths))
    easy = jaxqn.curve_fit_batch(hyperbola, START, T, table, chunk_size=len(table))
    table[::2] = hyperbola(truths.T[..., None], T)  # only an examination can judge an exact fit
    fits = jaxqn.curve_fit_batch(hyperbola, START, T, table, chunk_size=len(table))
    assert fits.success.all()
    assert_allclose(fits.x[::2], truths, rtol=1e-9)
    assert_array_equal(fits.x[1::2], easy.x[1::2])
    assert_array_equal(fits.standard_errors[1::2], easy.standard_errors[1::2])


@pytest.mark.slow
def test_rows_with_their_own_bounds_gaps_and_keys(float32):
    table, upper = noisy(12), np.full((12, 3), np.inf)
    table[3, :4], table[7], upper[9, 0] = np.nan, 7.0, 85
    keys = jax.random.split(jax.random.key(0), 12)
    model = lambda p, t, key: hyperbola(p, t) + 1e-3 * jax.random.normal(key, t.shape)
    options = {"nan_policy": "omit", "history": True, "maxiter": 200}
    fits = jaxqn.curve_fit_batch(
        model, START, T, table, args=(keys,), upper=upper, mapped=("args", "upper"), **options
    )
    assert fits.x[9, 0] == 85 and isinstance(fits.x, jax.Array)
    for row in (0, 3, 9):
        given = {"args": (keys[row],), "upper": upper[row]}
        alone = jaxqn.curve_fit(model, START, T, table[row], **given, **options)
        assert_allclose(fits.x[row], alone.x, rtol=1e-3)
        assert_allclose(fits.standard_errors[row], alone.standard_errors, rtol=1e-2)
    assert np.abs(model(fits.x[7], T, keys[7]) - 7).max() < 0.01


@pytest.mark.parametrize(
    ("model", "light"),
    [
        (hyperbola, True),
        (lambda p, t: jax.lax.fori_loop(0, 9, lambda _, y: hyperbola(p, y), t), False),
        (lambda p, t: hyperbola(p, t[:, None] + np.arange(999.0)).mean(1), False),
    ],
)
def test_a_model_that_may_be_slow_keeps_short_chunks_for_an_interrupt(model, light):
    assert liveness.is_light(jax.make_jaxpr(model)(np.ones(3), T)) == light
