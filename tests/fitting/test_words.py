"""What a fit says: its display, its table, and its answer to SciPy's habits."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxqn

X = np.arange(5.0)
Y = np.array([1.1, 2.9, 5.2, 6.8, 9.1])


@pytest.mark.parametrize(
    ("mean", "error", "shown"),
    [
        (59000.123456, 2.4e-4, "59000.12346 ± 0.00024"),
        (1234.4, 56, "1234 ± 56"),
        (-0.0123, 0.45, "-0.01 ± 0.45"),
        (3.21987e-17, 1.2e-20, "(3.2199 ± 0.0012)e-17"),
        (6.02214e23, 3e20, "(6.0221 ± 0.0030)e23"),
    ],
)
def test_digits_follow_the_error(mean, error, shown):
    fit = jaxqn.curve_fit(lambda p, x: p, 2 * mean, [0, 1], [mean - error, mean + error])
    assert shown in repr(fit) and shown in fit._repr_html_()


def test_chi_square_and_strong_correlations_are_shown():
    weak, strong = (repr(jaxqn.curve_fit(jnp.polyval, [1, 1], x, Y)) for x in (X - 2, X + 100))
    residual = np.polyfit(X, Y, 1, full=True)[1][0]
    assert f"{residual:.6g} with 3 degrees of freedom" in weak and "correlated" not in weak
    assert "x[0] and x[1]: -0.9999" in strong


def test_frames_have_text_for_names():
    start = {1: 0.0, 2: np.zeros(2)}
    fun = lambda p, centre: (p[1] - centre) ** 2 + jnp.sum((p[2] + centre) ** 2)
    results = jax.vmap(lambda centre: jaxqn.minimize(fun, start, (centre,), gtol=1e-9))(X)
    frame = results.to_frame()
    assert list(frame)[:3] == ["1", "2[0]", "2[1]"] and frame.success.all()
    assert_array_equal(frame["2[1]"], results.x[2][:, 1])
    assert_array_equal(frame.fun, results.fun)


def test_a_parameter_keeps_its_name_in_a_frame():
    fit = jaxqn.curve_fit(lambda p, x: p["dof"] * x + p["flat"], {"dof": 1, "flat": 1}, X, Y)
    row = fit.to_frame().iloc[0]
    assert row["dof"] == fit.x["dof"] and row["dof_"] == 3
    assert row["flat_error"] == fit.standard_errors["flat"]


def test_a_frame_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        jaxqn.curve_fit(jnp.polyval, [1, 1], X, Y).to_frame()


@pytest.mark.parametrize(
    ("given", "named", "spelling"),
    [
        ((lambda x, a, b: a * x + b, [1, 1], X, Y), {}, r"lambda p, x: f\(x, \*p\)"),
        ((lambda x, a, b: a * x + b, X, Y), {}, r"model\(p, x\)"),
        ((lambda x, a, b: a * x + b, X, Y), {"p0": [1, 1]}, r"model, p0, xdata, ydata"),
        ((jnp.polyval, X, Y, [1, 1]), {}, r"model, p0, xdata, ydata"),
        ((jnp.polyval, [1, 1], X, Y), {"bounds": (0, 9)}, "lower=.*upper="),
        ((jnp.polyval, [1, 1], X, Y), {"maxfev": 99}, "maxfun="),
        ((jnp.polyval, [1, 1], X, Y), {"method": "trf"}, "Leave it out"),
    ],
)
def test_scipys_habits_are_answered_with_our_spelling(given, named, spelling):
    with pytest.raises((TypeError, ValueError), match=spelling):
        jaxqn.curve_fit(*given, **named)
