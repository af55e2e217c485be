"""`minimize_batch` on one device."""

import _thread
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.batch import cuts, placement
from jaxqn.compat import xla
from tests.problems import bowl

CENTRES = np.random.default_rng(0).normal(size=(203, 3))


def test_it_is_vmap_and_compiles_once(compilations, capsys, on_cpu):
    result = jaxqn.minimize_batch(bowl, 0 * CENTRES, (CENTRES,), gtol=1e-6, maxiter=50)
    assert len(compilations) == 1
    jaxqn.minimize_batch(bowl, CENTRES, (-CENTRES,), gtol=1e-7, maxiter=60, progress=True)
    assert len(compilations) == 1 and "203/203" in capsys.readouterr().err
    mapped = jax.vmap(lambda c: jaxqn.minimize(bowl, np.zeros(3), (c,), gtol=1e-6, maxiter=50))(
        CENTRES
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), result, mapped)


def test_on_an_accelerator_the_chunks_are_joined_in_place(monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    result = jaxqn.minimize_batch(bowl, 0 * CENTRES, (CENTRES,), gtol=1e-6, progress=True)
    assert isinstance(result.x, jax.Array)
    assert_allclose(result.x, CENTRES, atol=1e-5)


def test_axes_options_and_warm_starts():
    def fun(x, label, data):
        assert label == "bowl"
        return data["factor"] * bowl(x["w"], data["centre"])

    args = ("bowl", {"centre": CENTRES.T, "factor": np.float64(2)})
    in_axes = (None, (None, {"centre": 1, "factor": None}), {"upper": 0})
    upper = np.linspace(0, 5, 203)
    solve = lambda **more: jaxqn.minimize_batch(
        fun, {"w": np.zeros(3)}, args, in_axes, upper=upper, method="lbfgs", gtol=1e-6, **more
    )
    cold = solve(history=True, maxiter=40)
    free = (upper[:, None] > CENTRES).all(1)
    assert cold.success.all() and (cold.x["w"] <= upper[:, None]).all()
    assert_allclose(cold.x["w"][free], CENTRES[free], atol=1e-5)
    assert cold.history.fun.shape == (203, 41)
    assert solve(warm_start=cold).nfev.sum() < cold.nfev.sum()


def test_under_jit_and_grad():
    total = lambda shift: jaxqn.minimize_batch(
        lambda x, c: bowl(x, c + shift), CENTRES, (CENTRES,)
    ).x.sum()
    assert_allclose(jax.jit(jax.grad(total))(1.0), CENTRES.size)


@pytest.mark.parametrize("size", [0, 1])
def test_tiny_batches(size):
    assert_allclose(
        jaxqn.minimize_batch(bowl, 0 * CENTRES[:size], CENTRES[:size]).x, CENTRES[:size]
    )


def _mean_square(x, sample):
    return jnp.mean((sample - x) ** 2)


@pytest.mark.slow
def test_a_memmap_streams_through_without_being_copied(tmp_path, float32):
    samples = np.lib.format.open_memmap(tmp_path / "data.npy", "w+", "float64", (20_001, 500))
    samples[:] = np.linspace(1, 2, len(samples))[:, None]
    solve = lambda: jaxqn.minimize_batch(_mean_square, 0.0, (samples,), (None, 0), chunk_size=500)
    assert_allclose(solve().x, samples[:, 0], rtol=1e-5)
    tracemalloc.start()
    solve()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < samples.nbytes / 4


@pytest.mark.parametrize("devices", [0, 2])
def test_an_interrupt_hands_back_what_is_finished(devices, interruptible, on_cpu):
    """Even if one chunk could hold the whole batch."""
    mesh = jax.make_mesh((devices,), ("i",)) if devices else None
    seen = []

    def interrupt(now):
        seen.append(now.nit)
        if len(seen) == 2000:
            _thread.interrupt_main()

    centres = np.tile(CENTRES, (5, 1))
    result = jaxqn.minimize_batch(
        bowl, 0 * centres, (centres,), mesh=mesh, callback=interrupt, chunk_size=9999, gtol=1e-6
    )
    done = np.asarray(result.status != Status.NOT_RUN)
    assert 0 < done.sum() < len(centres)
    assert_array_equal(result.success, done)
    assert_allclose(result.x[done], centres[done], atol=1e-5)
    assert np.isnan(result.x[~done]).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"args": (CENTRES[:5],)}, r"`x0` has 203, `args\[0\]` has 5"),
        ({"in_axes": None}, "no batch"),
        ({"in_axes": (0, (0, 0))}, "`in_axes`.*`args`"),
        ({"in_axes": 2}, "`in_axes`.*`x0`"),
        ({"in_axes": (0, 0, {"lower": 0})}, "lower"),
        ({"lower": 1, "upper": 0}, "`lower`"),
        ({"gtol": -1.0}, "`gtol`"),
        ({"mesh": 4}, "`mesh`"),
    ],
)
def test_bad_input(change, named, compilations):
    with pytest.raises((TypeError, ValueError), match=named):
        jaxqn.minimize_batch(**{"fun": bowl, "x0": CENTRES, "args": (CENTRES,), **change})


def test_more_cores_get_longer_chunks_and_all_get_work():
    few, many = (cuts.on_a_cpu(10**7, 200, cores) for cores in (2, 64))
    assert many > 10 * few and many * 200 <= 2**25
    assert 20_000 / cuts.on_a_cpu(20_000, 200, 64) > 127


def test_the_users_own_compiler_flags_stand(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert list(dict(xla.cpu_options(all_cores_busy=True))) == ["xla_disable_hlo_passes"]
    assert not xla.cpu_options(all_cores_busy=False)


def test_an_interrupt_before_any_chunk_gives_a_whole_result(interruptible):
    release = threading.Event()

    def interrupt(_):
        if not heard:
            heard.append(_thread.interrupt_main())
        release.wait(60)

    heard = []
    try:
        result = jaxqn.minimize_batch(bowl, 0 * CENTRES, (CENTRES,), callback=interrupt, gtol=1e-3)
    finally:
        release.set()
    assert result.x.shape == CENTRES.shape
    assert_array_equal(result.status, Status.NOT_RUN)
