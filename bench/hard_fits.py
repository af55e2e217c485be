"""Batches of fits from a poor start, and with more parameters and points than `spots` have."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench.batches import MAPS
from bench.fits import by_optimistix
from bench.manual import table
from bench.measure import in_turns, ready
from bench.workloads import Curves, hard_decays, spectra

TITLE = "Harder and larger fits"
WORKLOADS = {
    "10,000 `hard_decays`": hard_decays,
    "2,000 `spectra`, 8 parameters, 100 points": functools.partial(spectra, 8, 100),
    "2,000 `spectra`, 8 parameters, 1,000 points": functools.partial(spectra, 8, 1000),
    "2,000 `spectra`, 16 parameters, 1,000 points": functools.partial(spectra, 16, 1000),
}
_CHECKED = 1000  # rows of each batch
_SAME = 0.1  # in variances of the noise, by which a right sum of squares may exceed SciPy's


def ours(work: Curves) -> tuple:
    bounds = dict(zip(("lower", "upper"), work.bounds, strict=True))
    bounds = bounds if np.isfinite(work.bounds).any() else {}
    fits = jaxqn.curve_fit_batch(work.model, work.start, work.x, work.y, **bounds)
    return fits.x, fits.success, fits.standard_errors


def _by_peer(work: Curves, y: Any) -> tuple:
    """It has no bounds, so it fits the logarithms of positive parameters."""
    there, back = (jnp.log, jnp.exp) if work.bounds[0] == 0 else (jnp.asarray, jnp.asarray)
    x, success = by_optimistix(work.x, lambda p, x: work.model(back(p), x))(there(work.start), y)
    return back(x), success


def _residuals(work: Curves, p: np.ndarray, y: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return work.model(p.astype(float), work.x.astype(float), np) - y


def _rows() -> Iterator[tuple]:
    for name, make in WORKLOADS.items():
        work = make()
        peer = MAPS["lax.map"](functools.partial(_by_peer, work))
        calls = {"jaxqn": functools.partial(ours, work), "peer": ready(peer, work.y)}
        calls["jaxqn"]()  # compiles
        timings = in_turns(calls, rounds=7, budget=10).values()
        residuals, rows = functools.partial(_residuals, work), work.y[:_CHECKED]
        fit = functools.partial(scipy.optimize.least_squares, residuals, bounds=work.bounds)
        least = np.array(
            [2 * fit(p, args=(y,)).cost for p, y in zip(work.truth, rows, strict=False)]
        )
        shares = []
        for timing in timings:
            x, success = (np.asarray(part)[:_CHECKED] for part in timing.output[:2])
            sums = np.sum(np.square(list(map(residuals, x, rows))), axis=1)
            shares.append(f"{np.mean(success & (sums <= least * (1 + _SAME / work.x.size))):.1%}")
        own, theirs = timings
        yield name, own.ms, theirs.ms, theirs.seconds / own.seconds, *shares


def run() -> None:
    header = "", "`curve_fit_batch`, ms", "optimistix, ms", "times faster", "right", "optimistix's"
    with jax.enable_x64(False):
        table(TITLE, header, _rows())
