"""Data of every kind, at every entry point: the answer for clean data, or the cause by name."""

import contextlib
import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn import PrecisionWarning
from jaxqn.data import precision
from tests import entry_points

VALUES = [1, 2, 3, 6]
TIMES = 1.7e9 + np.array([0.0, 2, 4, 6])
DAYS = np.datetime64("2024-01-01") + np.array(VALUES, "timedelta64[D]")
FRAME = pd.DataFrame({"when": DAYS, "label": list("abcd"), "y": VALUES})


def mean(y):
    return jnp.mean(y)


CLEAN = {
    "list": (VALUES, mean),
    "tuple of floats": (tuple(map(float, VALUES)), mean),
    "uint8": (np.array(VALUES, "uint8"), mean),
    "int64": (np.array(VALUES), mean),
    "big-endian": (np.array(VALUES, ">f8"), mean),
    "long double": (np.array(VALUES, np.longdouble), mean),
    "decimals": (np.array([decimal.Decimal(v) for v in VALUES]), mean),
    "nothing masked": (np.ma.array(VALUES, float), mean),
    "column": (pd.Series(VALUES, list("abcd"), float), mean),
    "nullable": (pd.Series(VALUES, dtype="Int64"), mean),
    "frame": (pd.DataFrame({"a": [1.0, 2], "b": [3, 6]}), mean),
    "frame by name": (FRAME, lambda frame: jnp.sum(frame["y"]) / len(frame) + 0 * frame.y[0]),
}
REFUSED = {
    "masked": (np.ma.masked_equal([*VALUES, -999.0], -999), "masked|missing"),
    "dates": (DAYS, "dates.*timedelta64"),
    "column of dates": (pd.Series(DAYS).dt.tz_localize("UTC"), "dates.*timedelta64"),
    "list of dates": ([datetime.date(2024, 1, v) for v in VALUES], "dates.*timedelta64"),
    "text": (pd.Series(list("1236")), "astype"),
}
# The SciPy drop-in hands `args` to the function untouched, and works in float64.
ENTRY_POINTS = [entry for entry in entry_points.ENTRY_POINTS if entry is not entry_points.scipy]
every_entry_point = pytest.mark.parametrize("entry", ENTRY_POINTS)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    with jax.enable_x64(request.param):
        yield request.param


def as_number(function):
    """One program for all kinds of data, so that the table compiles little."""
    return lambda data: function(data).astype(float)


@every_entry_point
@pytest.mark.sampled
def test_kinds_of_data(entry, x64):
    # Each entry point meets a third of the clean kinds, and `minimize` and `curve_fit` all.
    whole = entry in (entry_points.minimize, entry_points.fit)
    for name in list(CLEAN) if whole else list(CLEAN)[ENTRY_POINTS.index(entry) % 3 :: 3]:
        data, function = CLEAN[name]
        assert_allclose(entry(as_number(function), data), 3, rtol=1e-4, err_msg=name)
    for data, cause in REFUSED.values():
        with pytest.raises((TypeError, ValueError), match=rf"`(args|xdata)\[.*({cause})"):
            entry(mean, data)


@every_entry_point
@pytest.mark.sampled
def test_data_that_float32_cannot_hold(entry, x64):
    told = contextlib.nullcontext
    if not x64:
        told = lambda: pytest.warns(PrecisionWarning, match=r"`(args|xdata)\[.*jax_enable_x64")
    with told():
        found = entry(lambda t: mean(t - 1.7e9) + 1, TIMES)
    assert not x64 or np.isclose(found, 4)

    milliseconds, scaled = 10**12 * np.array(VALUES), lambda t: mean(t / 1e12)
    if x64 or entry is entry_points.fit:
        assert_allclose(entry(scaled, milliseconds), 3, rtol=1e-4)
    else:
        with pytest.raises(ValueError, match=r"`args\[.*wrap.*jax_enable_x64"):
            entry(scaled, milliseconds)


RNG = np.random.default_rng(0)
T = np.linspace(0, 10, 200)


@pytest.mark.parametrize(
    "data",
    [
        RNG.normal(size=100_000),
        np.sort(RNG.normal(1000, 5, 100_000)),
        np.linspace(0, 1, 1_000_000),
        np.linspace(6540, 6590, 5000),
        np.linspace(1e9, 2e9, 1000),
        np.arange(2005, 2025, 1 / 12),
        np.geomspace(1e-30, 1e30),
        np.full(9, 1.7e9 + 0.1),
        np.array([0.1 + 0.2, 0.3]),
        101325 + RNG.normal(0, 20, 500),
        1 + np.exp(-((T - RNG.uniform(4, 6, (300, 1))) ** 2) * 50),
        RNG.uniform(1e5, 1e6, (2, 100_000)),
        np.array([0, np.nan, np.inf, 1e-300, 1]),
        np.zeros((0, 3)),
    ],
)
def test_ordinary_data_gives_no_warning(data, float32):
    assert precision.narrowed(data, "data").dtype == np.float32


@pytest.mark.parametrize(
    "data",
    [
        1.7e9 + np.arange(0, 600, 2.0),
        1.7e9 + np.arange(0, 3e7, 60.0),
        1.7e9 + RNG.uniform(0, 3600, 50),
        np.r_[0, 1.7e9 + np.arange(50.0), 1.73e9 + np.arange(50.0)],
        60000 + np.arange(0, 27, 2 / 1440),
        np.c_[RNG.normal(size=(1000, 40)), 1.7e9 + np.arange(1000.0)],
        RNG.uniform(1.6e9, 1.7e9, (100, 1)) + np.arange(30.0),
        1 + 1e-8 * T,
        1j * (1 + 1e-8 * T),
        1e-50 * T,
        np.float64(1e40),
    ],
)
def test_data_that_loses_its_differences_or_range(data, float32):
    with pytest.warns(PrecisionWarning, match="`data`") as caught:
        precision.narrowed(data, "data")
    assert len(caught) == 1 and caught[0].filename == __file__


def test_starts(float32):
    fun = lambda x: jnp.sum(x**2)
    for x0 in (np.array([3 * 10**9, 1]), pd.Series([3e9, 1]), np.array([3e9, 1], ">f8")):
        assert_allclose(jaxqn.minimize(fun, x0, maxiter=0).x, [3e9, 1])
    assert jaxqn.minimize(fun, 10**20, maxiter=0).x == np.float32(1e20)
    for solve in (jaxqn.minimize, jaxqn.scipy.minimize, jaxqn.covariance):
        with pytest.raises(ValueError, match=r"`x0?` has masked"):
            solve(fun, np.ma.masked_equal([1.0, 2], 2))
    with pytest.raises(ValueError, match=r"`lower` has masked"):
        jaxqn.minimize(fun, np.ones(2), lower=np.ma.masked_equal([1.0, 2], 2))


@pytest.mark.slow
def test_the_rows_of_a_batch(float32):
    solve = lambda rows, **more: jaxqn.minimize_batch(
        entry_points.objective(mean), 0.0, (rows,), (None, 0), **more
    )
    rows = np.array([VALUES] * 2)
    for clean in (rows, rows.astype(">f4"), pd.DataFrame(rows, dtype="Int64"), rows.tolist()):
        assert_allclose(solve(clean).x, 3)
    by_name = jaxqn.minimize_batch(lambda x, row: (x - row["y"]) ** 2, 0.0, FRAME, (None, 0))
    assert_allclose(by_name.x, VALUES)
    with pytest.raises(ValueError, match=r"`args\[0\]` has masked"):
        solve(np.ma.masked_equal(rows, 6))
    with pytest.raises(ValueError, match=r"`args\[0\]`.*wrap"):
        solve(np.r_[rows, rows * 10**12], chunk_size=2)
    with pytest.warns(PrecisionWarning, match=r"`args\[0\]`"):
        solve(np.array([TIMES] * 2))
    starts = jaxqn.minimize_batch(jnp.square, np.array([3 * 10**9]), maxiter=0)
    assert starts.x == np.float32(3e9)


@pytest.mark.slow
def test_damage_inside_the_function(float32):
    solve = lambda mean, *args: jaxqn.minimize(entry_points.objective(mean), 0.0, args).x
    seconds, milliseconds = TIMES.astype(int), TIMES.astype(int) * 1000
    assert_allclose(solve(lambda t: mean(t - t[0]), seconds), 3)
    assert solve(lambda: mean(1.7e9 + 128 * np.arange(3.0)) / 1e9) > 1.69  # coarse, but exact
    for call in (
        lambda: solve(lambda t: mean(t - 1.7e9), seconds),
        lambda: solve(lambda: mean(TIMES)),
        lambda: jaxqn.minimize_batch(
            lambda x, t: mean((x - t) ** 2), 0.0, seconds[None], (None, 0)
        ),
    ):
        with pytest.warns(PrecisionWarning, match="`fun` reads"):
            call()
    with pytest.raises(ValueError, match=r"`fun` reads.*wrap"):
        solve(lambda: mean(milliseconds))
    with pytest.raises(TypeError, match=r"`args\[0\]` is too large"):
        solve(jnp.sqrt, 10**12)


@pytest.mark.slow
def test_a_fit_ignores_the_columns_that_its_model_does_not_read(float32):
    frame = FRAME.assign(notes=[np.nan, 1, 2, 3], stamp=TIMES)
    for table in (frame, frame.to_records()):
        fit = jaxqn.curve_fit(lambda p, d: p * d["y"], 1.0, table, FRAME.y, nan_policy="omit")
        assert fit.dof == 3


def test_the_check_reads_only_a_sample(float32):
    endless = np.broadcast_to(1.7e9 + np.arange(100.0), (10**12, 100))
    with pytest.warns(PrecisionWarning):
        precision.warn_of_loss(endless, "data")


def test_plots(float32):
    line, y = lambda p, x: p * x, np.ma.masked_equal([2.0, 4, -999, 12], -999)
    fit = jaxqn.curve_fit(line, 1.0, VALUES, y, nan_policy="omit")
    drawn = jaxqn.plot.fit(line, fit, pd.Series(VALUES, dtype="Int64"), y).lines[0].get_ydata()
    assert_allclose(drawn.astype(float), [2, 4, 12])
    with pytest.raises(TypeError, match="`xdata` holds dates"):
        jaxqn.plot.fit(line, fit, DAYS, y)
    fun = lambda x, y: jnp.sum((x - mean(y)) ** 2)
    result = jaxqn.minimize(fun, np.zeros(2), (VALUES,), history="x")
    assert jaxqn.plot.path(fun, result, (pd.Series(VALUES),)).collections
    with pytest.raises(ValueError, match="masked"):
        jaxqn.plot.path(fun, result, (y,))


@pytest.mark.parametrize("bug", [lambda p: p + jnp.ones(7), lambda p: {}["a"], lambda p: 1 // 0])
def test_a_plain_bug_is_raised_once(bug):
    calls, data = [], np.ones((2, 3))
    fun = lambda p, *_: calls.append(1) or bug(p)
    for call in (
        lambda: jaxqn.minimize(fun, np.ones(2), (data, 2.0)),
        lambda: jaxqn.minimize_batch(fun, np.ones((2, 2)), (data,)),
        lambda: jaxqn.curve_fit(fun, [1, 1], data[0], data[0], args=(data,)),
        lambda: jaxqn.curve_fit_batch(fun, [1, 1], data[0], data),
    ):
        calls.clear()
        with pytest.raises((TypeError, KeyError, ZeroDivisionError)):
            call()
        assert len(calls) == 1


def test_a_wrong_name_is_raised_once_even_if_the_data_could_be_read_another_way():
    calls = []
    with pytest.raises(KeyError, match="rat"):
        jaxqn.curve_fit(lambda p, x: calls.append(1) or p["rat"], {"rate": 1}, VALUES, VALUES)
    assert len(calls) == 1
