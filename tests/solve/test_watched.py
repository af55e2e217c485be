"""Progress bars and interrupts."""

import _thread

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.problems import VALLEY_START, rosenbrock


def test_progress_changes_nothing_and_spares_the_callers_arrays(capsys):
    start, plain = jnp.asarray(VALLEY_START), jaxqn.minimize(rosenbrock, VALLEY_START, gtol=1e-8)
    shown = jaxqn.minimize(rosenbrock, start, gtol=1e-8, progress=True)
    assert shown.success and shown.nit == plain.nit
    assert f"{plain.nit}it" in (text := capsys.readouterr().err) and "gradient=" in text
    jaxqn.minimize(rosenbrock, start, gtol=1e-8, progress=True, warm_start=shown)
    assert np.isfinite(shown.hess_inv @ start).all()
    with pytest.raises(ValueError, match="`progress`"):
        jax.jit(lambda: jaxqn.minimize(rosenbrock, start, progress=True))()


def test_an_interrupt_under_a_progress_bar_returns_the_best_point(interruptible):
    interrupt = lambda now: _thread.interrupt_main() if now.nit == 4 else None
    result = jaxqn.minimize(rosenbrock, VALLEY_START, progress=True, callback=interrupt)
    assert (result.status, result.nit) == (jaxqn.Status.STOPPED, 4)
