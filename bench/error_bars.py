"""Are fits and their error bars right? Beside certified values, peers and simulations."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import statsmodels.api as sm

import jaxqn
from bench import strd
from bench.manual import table

TIMES, TRUTH = np.linspace(0, 8, 32), np.array([20.0, 2.0, 1.0])


def decay(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-t / p[1]) + p[2]


def _nist_fits(curve_fit: Callable = jaxqn.curve_fit) -> Iterator[tuple]:
    """Each run's name, its data, its fit, and the estimates and errors in the certified order."""
    for data in strd.regressions():
        for which, start in enumerate(data.starts, 1):
            fit = curve_fit(data.model, start, data.x, data.y)
            estimate, order = data.arranged(fit.x)
            yield (
                f"{data.name} {which}",
                data,
                fit,
                estimate,
                np.asarray(fit.standard_errors)[order],
            )


def nist_misses(curve_fit: Callable = jaxqn.curve_fit) -> list[str]:
    """The runs without success, 6 digits in the parameters and 4 in their deviations."""
    digits, misses = strd.digits, []
    for run, data, fit, estimate, errors in _nist_fits(curve_fit):
        enough = 2 if run.startswith("Lanczos1") else 4  # its residuals are rounding errors
        right = digits(estimate, data.certified) >= 6 and digits(errors, data.deviations) >= enough
        misses += [] if fit.success and right else [run]
    return misses


def nist_in_float32() -> dict[str, list[str]]:
    """The runs by their outcome. One is right within 3 of its own standard errors."""
    runs: dict[str, list[str]] = {"right": [], "flagged": [], "failed": [], "wrong": []}
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for run, data, fit, estimate, errors in _nist_fits():
            far = np.abs(estimate - data.certified) > 3 * errors
            outcome = "wrong" if far.any() else "right"
            outcome = outcome if np.isfinite(errors).all() or far.any() else "flagged"
            runs["failed" if not fit.success else "flagged" if caught else outcome].append(run)
            caught.clear()
    return runs


def longley_gap() -> float:
    """The largest relative gap between float32's standard errors and those of statsmodels."""
    data = sm.datasets.longley.load_pandas()
    design = sm.add_constant(data.exog).to_numpy()
    with jax.enable_x64(False):
        fit = jaxqn.curve_fit(lambda p, design: design @ p, np.ones(7), design, data.endog)
    exact = sm.OLS(data.endog.to_numpy(), design).fit().bse
    return float(np.max(np.abs(np.asarray(fit.standard_errors) / exact - 1)))


def robust_gap(loss: str, seeds: range) -> float:
    """The largest relative gap to SciPy's estimates, on data with a tenth of outliers."""
    gaps, tight = [], {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    for rng in map(np.random.default_rng, seeds):
        y = decay(TRUTH, TIMES, np) + rng.normal(0, 0.2, 32)
        y[rng.choice(32, 3, replace=False)] += rng.uniform(2, 8, 3)
        start, options = TRUTH * rng.uniform(0.9, 1.1, 3), {"loss": loss, "f_scale": 0.4}
        residuals = lambda p, y=y: decay(p, TIMES, np) - y
        peer = scipy.optimize.least_squares(residuals, start, "cs", **options, **tight)
        fit = jaxqn.curve_fit(decay, start, TIMES, y, **options)
        gaps.append(np.abs(fit.x / peer.x - 1).max() if fit.success else np.inf)
    return float(max(gaps))


def minos_gap(loss: str, seeds: range) -> float:
    """The largest relative gap to MINOS, in the distance from an estimate to an end."""
    from iminuit import Minuit

    gaps = []
    for rng in map(np.random.default_rng, seeds):
        if loss == "poisson":
            y, sigma = rng.poisson(decay(3 * TRUTH, TIMES * 3, np)), None
            cost = lambda y, p: 2 * np.sum((mean := decay(p, TIMES, np)) - y * np.log(mean))
        else:
            y, sigma = decay(TRUTH, TIMES, np) + rng.normal(0, 2, 32), 2.0
            cost = lambda y, p: np.sum((decay(p, TIMES, np) - y) ** 2) / 4
        fit = jaxqn.curve_fit(decay, TRUTH, TIMES, y, sigma, loss=loss, absolute_sigma=True)
        ends = np.array(fit.profile_intervals(decay, TIMES, y, sigma)) - fit.x
        peer = Minuit(functools.partial(cost, y), np.asarray(fit.x), name=("a", "tau", "b"))
        peer.tol, peer.strategy = 1e-4, 2
        found = peer.migrad().minos(cl=0.95).merrors.values()
        gaps.append(np.abs(ends / np.transpose([(e.lower, e.upper) for e in found]) - 1).max())
    return float(max(gaps))


def _gaussian(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict]:
    return decay(TRUTH, TIMES, np) + rng.normal(0, 0.5, (count, 32)), {}


def _correlated(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict]:
    matrix = 0.25 * np.exp(-np.abs(TIMES - TIMES[:, None]))
    return rng.multivariate_normal(decay(TRUTH, TIMES, np), matrix, count), {"sigma": matrix}


def _with_gaps(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict]:
    y = _gaussian(rng, count)[0]
    return np.where(rng.random(y.shape) < 0.4, np.nan, y), {"nan_policy": "omit"}


def _counts(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict]:
    return rng.poisson(decay(TRUTH, TIMES, np), (count, 32)), {"loss": "poisson"}


def _with_outliers(rng: np.random.Generator, count: int) -> tuple[np.ndarray, dict]:
    y = decay(TRUTH, TIMES, np) + 0.3 * rng.standard_t(3, (count, 32))
    return y, {"loss": "soft_l1", "f_scale": 0.5}


SIMULATIONS = _gaussian, _correlated, _with_gaps, _counts, _with_outliers


def coverage(simulate: Callable, count: int, jit: bool = False) -> np.ndarray:
    """The share of each parameter's 95% intervals that hold the truth. A failed fit holds none."""
    y, options = simulate(np.random.default_rng(0), count)
    with jax.enable_x64(False):
        fit_all = lambda y: jaxqn.curve_fit_batch(decay, [10, 1, 2], TIMES, y, **options)
        fits = (jax.jit(fit_all) if jit else fit_all)(y)
        low, high = fits.confidence_intervals(0.95)
    return np.mean((np.asarray(low) < TRUTH) & (np.asarray(high) > TRUTH), axis=0)


def run() -> None:
    losses = "soft_l1", "huber", "cauchy", "arctan"
    gaps = [("Longley's errors in float32, statsmodels", longley_gap())]
    gaps += [(f"`{loss}`, SciPy", robust_gap(loss, range(20))) for loss in losses]
    gaps += [(f"`{loss}`, MINOS", minos_gap(loss, range(20))) for loss in ("linear", "poisson")]
    table("Fits beside peers", ("measure", "largest relative gap"), gaps)
    rows = (
        (
            each.__name__.replace("_", " ").strip() + ", under `jit`" * jit,
            *(f"{100 * c:.1f}" for c in coverage(each, 10**4, jit)),
        )
        for jit in (False, True)
        for each in SIMULATIONS
    )
    table("% of 95% intervals that cover", ("noise", "height", "lifetime", "background"), rows)
    jitted = jax.jit(jaxqn.curve_fit, static_argnums=0)
    misses = {"plain": nist_misses(), "under `jit`": nist_misses(jitted)}
    rows = ((54 - len(runs), call, ", ".join(runs)) for call, runs in misses.items())
    table("NIST, `curve_fit`", ("right, of 54", "call", "misses"), rows)
    rows = (
        (outcome, len(runs), "" if outcome == "right" else ", ".join(runs))
        for outcome, runs in nist_in_float32().items()
    )
    table("NIST, `curve_fit` in float32", ("outcome", "runs", "which"), rows)
