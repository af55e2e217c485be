"""Least squares with many unknowns: a bundle adjustment, a global fit, and systems of equations."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxqn
from bench import mgh, workloads
from bench.manual import table
from bench.measure import compiled, in_turns, working_bytes
from jaxqn.solve import root_search


def _by_scipy(start: dict, args: tuple) -> float:
    """With the sparsity pattern, and the scaling that SciPy's own guide advises here."""
    (camera, point, _), ends = args, np.cumsum([part.size for part in start.values()])
    blocks = zip(start, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
    columns = [at.reshape(-1, 3)[point if name == "points" else camera] for name, at in blocks]
    columns = np.hstack(columns).repeat(2, axis=0)
    entries = np.ones(columns.size), columns.ravel(), np.arange(0, columns.size + 1, 9)

    def residuals(vector: np.ndarray) -> np.ndarray:
        parts = (part.reshape(-1, 3) for part in np.split(vector, ends[:-1]))
        return workloads.reprojection(dict(zip(start, parts, strict=True)), *args, np).ravel()

    x0, pattern = np.concatenate(list(start.values())).ravel(), scipy.sparse.csr_array(entries)
    return 2 * scipy.optimize.least_squares(residuals, x0, jac_sparsity=pattern, x_scale="jac").cost


def _bundles() -> Iterator[tuple]:
    for size in ((12, 500), (100, 9900)):
        for seed in (0, 1):
            start, args = workloads.bundle(*size, seed)
            solve = functools.partial(jaxqn.least_squares, workloads.reprojection, start, args)
            first = in_turns({0: solve}, 1, 1)[0].seconds
            cost = _by_scipy(start, args)
            enough = next(k for k in itertools.count(1) if _cost(solve(maxiter=k), args) <= cost)
            calls = {
                "default": solve,
                "to that cost": functools.partial(solve, maxiter=enough),
                "SciPy": functools.partial(_by_scipy, start, args),
            }
            *ours, theirs = timings = in_turns(calls, rounds=7, budget=6).values()
            assert ours[0].output.success and _cost(ours[0].output, args) <= cost
            times = "" if seed else 1e3 * first, *(timing.ms for timing in timings)
            leads = (theirs.seconds / timing.seconds for timing in ours)
            yield f"{6 * size[0] + 3 * size[1]:,}", seed, *times, *leads


def _cost(fit: jaxqn.Fit, args: tuple) -> float:
    return np.sum(workloads.reprojection(jax.tree.map(np.asarray, fit.x), *args, np) ** 2)


def _global_fit(start: dict, t: Any, signal: Any) -> jaxqn.Fit:
    return jaxqn.curve_fit_batch(workloads.two_decays, start, t, signal, shared="rates")


def _lifetimes() -> Iterator[tuple]:
    inputs = {pixels: workloads.lifetimes(pixels) for pixels in (10_000, 100_000)}
    calls = {pixels: functools.partial(_global_fit, *given) for pixels, given in inputs.items()}
    firsts = in_turns(calls, 1, 1)
    for pixels, timing in in_turns(calls, rounds=5, budget=20).items():
        fits, memory = timing.output, working_bytes(compiled(_global_fit, *inputs[pixels])) / 2**20
        off = np.abs((fits.x["rates"][0] - workloads.RATES) / fits.standard_errors["rates"][0])
        times = 1e3 * firsts[pixels].seconds, timing.ms
        yield f"{pixels:,}", *times, memory, f"{fits.success.mean():.2%}", float(off.max())


def _systems() -> Iterator[tuple]:
    def compiled_from(fewest: int, size: int) -> Any:
        jax.clear_caches()
        with mock.patch.object(root_search, "FEWEST_FOR_BROYDEN", fewest):
            solve = compiled(lambda x: jaxqn.root(mgh.integral_equation, x), np.zeros(size))
        return functools.partial(solve, np.zeros(size))

    for size in (8, 32, 256):
        fun, jacobian = jax.jit(mgh.integral_equation), jax.jit(jax.jacfwd(mgh.integral_equation))
        calls = {fewest: compiled_from(fewest, size) for fewest in (0, 10**6)}
        peer = functools.partial(scipy.optimize.root, fun, np.zeros(size), jac=jacobian, tol=1e-12)
        timings = in_turns(calls | {"SciPy": peer}, rounds=30, budget=2).values()
        worst = max(float(np.abs(fun(timing.output.x)).max()) for timing in timings)
        yield size, *(timing.ms for timing in timings), f"{worst:.0e}"


def run() -> None:
    times = "first call", "default call", "to SciPy's cost", "SciPy"
    leads = "lead of the default", "lead to that cost"
    table("Bundle adjustment: ms", ("unknowns", "seed", *times, *leads), _bundles())
    with jax.enable_x64(False):
        header = "pixels", "first call, ms", "warm, ms", "MiB under `jit`", "success"
        table("A global fit", (*header, "standard errors off the true rates"), _lifetimes())
    header = "unknowns", "with Broyden's update", "without", "SciPy's `hybr`", "largest residual"
    table("An integral equation by `root`: ms", header, _systems())
