"""Plots."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxqn
from tests.problems import VALLEY_START, iterates, rosenbrock


def test_convergence_and_path_draw_the_history():
    result, (_, ax) = jaxqn.minimize(rosenbrock, VALLEY_START, history="x"), plt.subplots()
    assert jaxqn.plot.convergence({"one": result}, y="fun", ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), result.history.fun[: result.nit + 1])
    assert ax.get_legend().get_texts()[0].get_text() == "one"
    assert_allclose(jaxqn.plot.path(rosenbrock, result).lines[0].get_xydata(), iterates(result))


def test_plots_say_which_option_they_need():
    with pytest.raises(ValueError, match="history=True"):
        jaxqn.plot.convergence(jaxqn.minimize(rosenbrock, VALLEY_START))
    with pytest.raises(ValueError, match='history="x"'):
        jaxqn.plot.path(rosenbrock, jaxqn.minimize(rosenbrock, VALLEY_START, history=True))


def test_a_batch_in_a_plot_and_in_html():
    starts = np.linspace(1, 3, 500)
    starts[[4, 77]] = np.nan
    result = jax.vmap(lambda x0: jaxqn.minimize(jnp.cosh, x0))(starts)
    assert sum(bar.get_height() for bar in jaxqn.plot.batch(result).patches) == 500
    page = result._repr_html_()
    assert "498 of 500" in page and "at 4, 77" in page and len(page) < 2000


def test_the_band_of_a_line_is_the_textbook_one():
    x = np.arange(10.0)
    y = x + np.random.default_rng(0).normal(size=10)
    line = lambda p, x: p[0] + p[1] * x
    fit = jaxqn.curve_fit(line, [0, 1], x, y)
    ax = jaxqn.plot.fit(line, fit, x, y)
    corners = ax.collections[-1].get_paths()[0].vertices
    spread = np.sqrt(fit.result.fun / 8 * (1 / 10 + x.mean() ** 2 / np.sum((x - x.mean()) ** 2)))
    assert_allclose(
        np.ptp(corners[corners[:, 0] == 0, 1]), 2 * scipy.stats.t.ppf(0.975, 8) * spread
    )
    assert_allclose(ax.child_axes[0].lines[1].get_ydata().astype(float), y - line(fit.x, x))
    assert "±" in fit._repr_html_()


def test_a_missing_matplotlib_is_explained():
    script = "import sys; sys.modules['matplotlib'] = None; import jaxqn; jaxqn.plot"
    assert (
        b"pip install matplotlib"
        in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
    )
