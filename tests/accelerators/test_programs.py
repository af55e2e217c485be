"""What a program for a GPU holds, read from its text on any machine."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.execution import widths
from jaxqn.loop import callbacks
from jaxqn.scipy import driver

T = np.arange(9, dtype="float32")
pytestmark = pytest.mark.usefixtures("float32")


def lowered(function, *shapes, platform="cuda"):
    inputs = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return jax.jit(function).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()


def precisions(text):
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {"HIGHEST" in line for line in products}


def largest_array(text):
    shapes = re.findall(r"tensor<([\dx]+)xf32>", text)
    return 4 * max(math.prod(map(int, shape.split("x"))) for shape in shapes)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def test_products_are_unrounded_unless_the_user_has_chosen():
    fun = lambda x: jnp.sum((jnp.linalg.qr(x @ x.T)[1] - 1) ** 2)
    text = lambda: lowered(lambda x: jaxqn.minimize(fun, x, gtol=1e-3).x, (2, 3))
    assert precisions(text()) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions(text())
    assert precisions(text()) == {True}
    assert jax.default_matmul_precision.value is None


def test_so_are_those_in_the_derivative_of_an_error_bar():
    """With too many parameters for its factorisations to be written out."""
    fit = lambda design, y: jaxqn.curve_fit(lambda p, a: a @ p, np.ones(9), design, y)
    spread = jax.grad(lambda *data: jnp.trace(fit(*data).covariance))
    assert precisions(lowered(spread, (12, 9), (12,))) == {True}


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_pool_allows_for_the_arrays_of_the_function(platform):
    def path(penalties, design):
        fun = lambda w, penalty: jnp.mean(jnp.cosh(design @ w - 1)) + penalty * jnp.sum(w * w)
        return jax.vmap(lambda c: jaxqn.minimize(fun, jnp.zeros(2), (c,), gtol=1e-4).x)(penalties)

    assert largest_array(lowered(path, (20_000,), (20_000_000, 2), platform=platform)) <= 2**31


def test_so_do_the_error_bars_of_a_batch_of_fits():
    errors = lambda t, y: jaxqn.curve_fit(decay, [1, 1], t, y).standard_errors
    text = lowered(jax.vmap(errors, (None, 0)), (100_000,), (2_000, 100_000))
    assert largest_array(text) <= 2**30


def test_only_a_few_fits_are_factorised_and_no_pass_calls_a_library():
    fit = lambda y: jaxqn.curve_fit(decay, [1, 1], T, y)
    text = lowered(jax.vmap(lambda y: fit(y).standard_errors), (100_000, 9))
    calls = re.findall(r"custom_call @cu(\w+)\(.*: \(tensor<(\d+)x", text)
    assert calls == [("solver_syevd_ffi", str(widths.FEW))]
    assert "triangular_solve" not in text


def test_a_batch_calls_the_host_once_a_pass():
    heard = []
    iterates = callbacks.Iterate(*[jnp.arange(5.0)] * len(callbacks.Iterate._fields))

    def listen(now):
        heard.append(now.x)
        return bool(now.x == 3)

    ask = jax.jit(jax.vmap(lambda now: callbacks.ask_host(listen, now.x != 1, now)))
    text = ask.lower(iterates).as_text()
    assert text.count("custom_call") == 1 and "while" not in text
    assert ask(iterates).tolist() == [False, False, False, True, False]
    assert heard == [0, 2, 3, 4]


def test_the_passes_of_the_scipy_drop_in_stay_on_the_first_cpu(monkeypatch):
    used = set()

    class Watched(driver.Passes):
        def take(self, evaluation):
            standing = super().take(evaluation)
            used.update(self.trial.devices())
            return standing

    monkeypatch.setattr(driver, "Passes", Watched)
    with jax.default_device(jax.devices()[-1]):
        assert jaxqn.scipy.minimize(lambda x: np.sum(np.cosh(np.asarray(x) - 1)), [0, 0]).success
    assert used == {jax.devices("cpu")[0]}


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="it costs nothing before JAX 0.12.2")
def test_the_cpu_is_asked_for_no_precision_even_inside_a_loop():
    def solve(design):
        layer = lambda v, _: (jnp.tanh(design @ v), None)
        fun = lambda x: jnp.sum((jax.lax.scan(layer, design @ x, length=3)[0] - 0.1) ** 2)
        return jaxqn.minimize(fun, np.ones(40), gtol=1e-3).x

    assert precisions(lowered(solve, (40, 40), platform="cpu")) == {False}
    assert precisions(lowered(solve, (40, 40))) == {True}
