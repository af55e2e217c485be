"""Pickles of every format keep opening, whole, and their runs go on."""

import functools
import io
import pickle
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.storage import records
from tests.storage import samples

ARCHIVES = sorted(samples.ARCHIVES.glob("*.zip"))
every_archive = pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
# These archives have the samples that came with the second release.
later_archives = pytest.mark.parametrize(
    "archive",
    [path for path in ARCHIVES if not path.stem.startswith(("8a4cbe2", "format-1"))],
    ids=lambda path: path.stem,
)
latest_archives = pytest.mark.parametrize(
    "archive",
    [path for path in ARCHIVES if not path.stem.startswith(("8a4cbe2", "format-1", "dcfbb2b"))],
    ids=lambda path: path.stem,
)
every_run = pytest.mark.parametrize("name", samples.OPTIONS)


def opened(archive, sample, kind):
    data, expected = samples.read(archive, sample)
    stored = pickle.loads(data)
    assert type(stored) is kind and kind.__name__ in repr(stored)
    for again in (stored, pickle.loads(pickle.dumps(stored))):
        found = samples.contents(again)
        for path, array in expected.items():
            assert (found[path].dtype, found[path].shape) == (array.dtype, array.shape), path
            assert_allclose(found[path], array, rtol=1e-9, atol=1e-14, err_msg=path)
    return stored


@functools.cache
def solved(name):
    fun, start, options = samples.problem(name)
    return jaxqn.minimize(fun, start, **options)


@every_archive
@every_run
def test_results(archive, name):
    stored = opened(archive, f"result-{name}", jaxqn.Result)
    assert "<table" in stored._repr_html_()
    fun, _, options = samples.problem(name)
    go_on = lambda earlier: jaxqn.minimize(fun, earlier.x, warm_start=earlier, **options)
    assert go_on(stored).status == stored.status
    assert_allclose(go_on(stored).fun, go_on(solved(name)).fun, rtol=1e-9)


@every_archive
@every_run
def test_states(archive, name):
    state, fun = opened(archive, f"state-{name}", jaxqn.State), samples.problem(name)[0]
    assert jax.tree.structure(state) == jax.tree.structure(jaxqn.step(fun, state))
    assert (state.nit, jaxqn.step(fun, state).nit) == (4, 5)
    while not state.done:
        state = jaxqn.step(fun, state)
    assert state.status == solved(name).status
    assert_allclose(state.fun, solved(name).fun, rtol=1e-9)


@every_archive
def test_a_batch(archive):
    stored = opened(archive, "batch", jaxqn.Result)
    solve = jax.vmap(lambda b, earlier: samples.solve_from(b, warm_start=earlier))
    assert_array_equal(solve(np.array([0.9, np.nan, 1.1]), stored).success, [True, False, True])


@every_archive
def test_a_fit(archive):
    stored = opened(archive, "fit", jaxqn.Fit)
    again = samples.fit(warm_start=stored.result)
    assert "±" in repr(stored)
    assert_allclose(*(jax.tree.leaves(fit.confidence_intervals()) for fit in (stored, again)))


@later_archives
@pytest.mark.parametrize("sample", ["fits", "fits-robust"])
def test_a_grid_of_fits(archive, sample):
    stored = opened(archive, sample, jaxqn.Fit)
    assert stored.status[0].tolist() == [Status.CONVERGED, Status.NONFINITE_START]
    assert stored.status[1, 1] == Status.NOT_RUN
    assert "NOT_RUN" in repr(stored) and len(stored.to_frame()) == 4


@later_archives
@pytest.mark.parametrize("size", samples.EXAMINED_SIZES)
def test_a_state_in_mid_examination(archive, size):
    state = opened(archive, f"state-examined-{size}", jaxqn.State)
    assert state.run.work.termination.probing.under_way
    # It was following negative curvature in growing steps, and goes on with no probe repeated.
    before, state = state, jaxqn.step(samples.saddle, state)
    assert jaxqn.result(state).nfev == jaxqn.result(before).nfev + 1
    assert_allclose(state.x[0], 9 * before.x[0], rtol=1e-3)
    while not state.done:
        state = jaxqn.step(samples.saddle, state)
    assert state.status == Status.CONVERGED
    assert_allclose(np.abs(state.x), 50**0.5)


@latest_archives
def test_a_result_with_constraints(archive):
    stored = opened(archive, "result-constrained", jaxqn.Result)
    assert "disc" in repr(stored) and stored.violation < 1e-12
    assert_allclose(stored.jac["b"], stored.multipliers["disc"] * 2 * stored.x["b"], rtol=1e-6)


@latest_archives
@pytest.mark.slow
def test_a_state_with_constraints(archive):
    state = opened(archive, "state-constrained", jaxqn.State)
    while not state.done:
        state = jaxqn.step(samples.valley, state, (), samples.disc())
    assert state.status == Status.CONVERGED
    assert_allclose(state.fun, opened(archive, "result-constrained", jaxqn.Result).fun, rtol=1e-9)


@latest_archives
def test_what_follows_from_a_fit(archive):
    likelihood = opened(archive, "fit-likelihood", jaxqn.Fit)
    assert_allclose(likelihood.aic, 2 + 24 * (np.log(samples.COUNTS.mean()) + 1))
    assert_allclose(likelihood.derive(lambda mean: 3 * mean)[1], 3 * likelihood.standard_errors)
    assert 1 < opened(archive, "fit-starts", jaxqn.Fit).hits <= 8
    heights = opened(archive, "fits-labelled", jaxqn.Fit).to_xarray().height
    assert_allclose(heights.sel(site="b"), 2 * heights.sel(site="a"))


def test_records_keep_the_keys_of_their_format():
    """Whatever the solver's own fields are called now."""

    class Raw(pickle.Unpickler):
        def find_class(self, module, name):
            return (
                (lambda record: record) if name == "restore" else super().find_class(module, name)
            )

    keys = lambda data: [
        path for path, _ in jax.tree.leaves_with_path(Raw(io.BytesIO(data)).load())
    ]
    with zipfile.ZipFile(samples.ARCHIVES / f"format-{records.FORMAT}.zip") as archive:
        for data in (archive.read(name) for name in archive.namelist() if name.endswith("pickle")):
            assert keys(pickle.dumps(pickle.loads(data))) == keys(data)


def test_a_new_process_needs_no_import():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    data, _ = samples.read(samples.ARCHIVES / "8a4cbe2.zip", "result-lbfgs")
    shown = subprocess.run([sys.executable, "-c", script], input=data, capture_output=True)
    assert b"Result: success" in shown.stdout, shown.stderr


@every_archive
def test_float64_opens_whole_where_jax_has_only_float32(archive, float32):
    for sample, kind in (("fit", jaxqn.Fit), ("state-lbfgs", jaxqn.State)):
        opened(archive, sample, kind)
        assert not jax.enable_x64.value


def test_a_broken_pickle_leaves_jax_as_it_was(float32):
    data, _ = samples.read(samples.ARCHIVES / "8a4cbe2.zip", "fit")
    with pytest.raises(pickle.UnpicklingError):
        pickle.loads(data[:-30] + b"\xff" * 30)
    assert not jax.enable_x64.value
