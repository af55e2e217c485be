"""The speed of `curve_fit`, and the cost of differentiating a batch of solves."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench.batches import MAPS
from bench.manual import table
from bench.measure import Timing, geometric_mean, in_turns, median_of, ready, timed
from bench.workloads import BATCHES, PEAK_GRID, peak, peaks, spot, spots

SIDES = 5, 9, 15
TOLERANCE = 1e-3  # optimistix has no default. This one leaves it well within a standard error
SPOTS = "20,000 `spots`, ms"
PEER, DEFAULT = "optimistix Levenberg-Marquardt under `lax.map`", "`curve_fit_batch`"


def _jacobian(t: np.ndarray, height: float, centre: float, log_width: float, _: float) -> Any:
    z = (t - centre) * np.exp(-log_width)
    bell = np.exp(-0.5 * z**2)
    columns = bell, height * bell * z * np.exp(-log_width), height * bell * z**2, np.ones_like(t)
    return np.column_stack(columns)


def _beside_scipy() -> tuple:
    work = peaks(10_000)
    start, data = np.asarray(work.x0[0]), np.asarray(work.args[0])
    ours = timed(jax.vmap(lambda y: jaxqn.curve_fit(peak, start, PEAK_GRID, y)), work.args[0])
    model = lambda t, *p: peak(p, t, np)
    fit = lambda y: scipy.optimize.curve_fit(model, PEAK_GRID, y, start, jac=_jacobian)[0]
    theirs = median_of(lambda: np.array([fit(y) for y in data]))
    gaps = np.abs(ours.output.x - theirs.output) / ours.output.standard_errors
    agree = 100 * np.mean(ours.output.success & (gaps.max(1) < 0.01))
    return ours.ms, theirs.ms, theirs.seconds / ours.seconds, f"{agree:.2f}"


def by_optimistix(
    pixels: Any, model: Callable = spot, **options: Any
) -> Callable[[Any, Any], tuple]:
    """The estimates and the verdict for one spot, from its start and its counts."""
    import optimistix as optx

    solver = optx.LevenbergMarquardt(rtol=TOLERANCE, atol=TOLERANCE, **options)

    def one(start: Any, counts: Any) -> tuple:
        residuals = lambda p, y: model(p, pixels) - y
        found = optx.least_squares(residuals, solver, start, counts, throw=False)
        return found.value, found.result == optx.RESULTS.successful

    return one


def _spots(side: int) -> dict[str, Timing]:
    """Each call gives the estimates and its verdicts, and jaxqn's give standard errors too."""
    starts, pixels, counts = spots(side)
    shown = lambda fits: (fits.x, fits.success, fits.standard_errors)
    on_all_cores = lambda **options: (
        lambda: shown(jaxqn.curve_fit_batch(spot, starts, pixels, counts, mapped="p0", **options))
    )
    mapped = jax.vmap(lambda p0, y: shown(jaxqn.curve_fit(spot, p0, pixels, y)))
    calls = {
        PEER: ready(MAPS["lax.map"](by_optimistix(pixels)), starts, counts),
        DEFAULT: on_all_cores(),
        "`jit(vmap(curve_fit))`": ready(mapped, starts, counts),
        "`curve_fit_batch`, soft L1": on_all_cores(loss="soft_l1", f_scale=20.0),  # a top's noise
        "`curve_fit_batch`, Poisson": on_all_cores(loss="poisson"),
    }
    for call in calls.values():  # compiles
        call()
    return in_turns(calls, rounds=10, budget=15)


def _spot_rows(races: list[dict[str, Timing]]) -> Iterator[tuple]:
    for name in races[0]:
        pairs = [(race[name], race[PEER]) for race in races]
        least = min(ours.output[1].mean() for ours, _ in pairs)
        row = name, *(ours.ms for ours, _ in pairs), f"{least:.2%}"
        if name == PEER or "," in name:  # the peer has no other loss than least squares
            yield *row, "", ""
            continue
        gaps = (np.abs(a.output[0] - b.output[0]) / a.output[2] for a, b in pairs)
        lead = geometric_mean(b.seconds / a.seconds for a, b in pairs)
        yield *row, lead, float(max(map(np.max, gaps)))


def _gradients() -> Iterator[tuple]:
    for make in BATCHES:
        work = make()
        if not work.args:
            continue

        def total(
            data: jax.Array, x0: jax.Array, *others: jax.Array, work: Any = work
        ) -> jax.Array:
            solve = lambda x0, *args: jaxqn.minimize(work.fun, x0, args, gtol=work.gtol).x
            return jax.vmap(solve)(x0, *others, data).sum()

        inputs = work.args[-1], work.x0, *work.args[:-1]
        calls = {f: ready(f, *inputs) for f in (total, jax.grad(total))}
        solves, gradient = in_turns(calls, rounds=15, budget=2).values()
        finite = 100 * np.isfinite(gradient.output).all(1).mean()
        ratio = gradient.seconds / solves.seconds
        yield make.__name__, solves.ms, gradient.ms, ratio, f"{finite:.1f}"


def run() -> None:
    header = ("jaxqn, ms", "SciPy, ms", "times faster", "% within 0.01 standard errors of SciPy")
    table("10,000 `curve_fit`s of `peaks`", header, [_beside_scipy()])
    header = ("call", *(f"side {side}" for side in SIDES), "least share of successes")
    header += ("times faster than optimistix", "largest gap to it, in standard errors")
    with jax.enable_x64(False):
        table(SPOTS, header, _spot_rows(list(map(_spots, SIDES))))
    header = ("workload", "solves, ms", "with `grad`, ms", "ratio", "% with a regular Hessian")
    table("`grad` through a batch", header, _gradients())
