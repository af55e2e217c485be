"""The speed of `curve_fit`, and the cost of differentiating a batch of solves."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import earlier
from bench.manual import table
from bench.measure import Timing, best_of, geometric_mean, in_turns, ready, timed
from bench.workloads import BATCHES, PEAK_GRID, peak, peaks, spot, spots

SIDES = 5, 9, 15
SQUARES, LIKELIHOOD = (f"{earlier.COMMIT}, `jit(vmap({f}))`" for f in ("curve_fit", "minimize"))
POISSON, ROBUST = "`curve_fit_batch`, Poisson", "`curve_fit_batch`, soft L1"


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
    theirs = best_of(lambda: np.array([fit(y) for y in data]))
    gaps = np.abs(ours.output.x - theirs.output) / ours.output.standard_errors
    agree = 100 * np.mean(ours.output.success & (gaps.max(1) < 0.01))
    return ours.ms, theirs.ms, theirs.seconds / ours.seconds, f"{agree:.2f}"


def _likelihoods(version: Any, starts: Any, pixels: Any, counts: Any) -> Any:
    """What a user of the first release did for counts. It gives no error bars."""

    def surprise(p: Any, y: Any) -> Any:
        mean = spot(p, pixels)
        return jnp.sum(mean - y * jnp.log(mean))

    solve = jax.vmap(lambda p0, y: version.minimize(surprise, p0, (y,)))
    return ready(solve, starts, counts)


def _spots(side: int) -> dict[str, Timing]:
    starts, pixels, counts = spots(side)
    before, now = earlier.versions().values()

    def under_vmap(version: Any) -> Any:
        fit = jax.vmap(lambda p0, y: version.curve_fit(spot, p0, pixels, y))
        return ready(fit, starts, counts)

    on_all_cores = lambda **options: functools.partial(
        jaxqn.curve_fit_batch, spot, starts, pixels, counts, mapped="p0", **options
    )
    calls = {
        SQUARES: under_vmap(before),
        "`jit(vmap(curve_fit))`": under_vmap(now),
        "`curve_fit_batch`": on_all_cores(),
        ROBUST: on_all_cores(loss="soft_l1", f_scale=20.0),  # a top's noise
        LIKELIHOOD: _likelihoods(before, starts, pixels, counts),
        POISSON: on_all_cores(loss="poisson"),
    }
    for call in calls.values():  # compiles
        call()
    return in_turns(calls, rounds=10, budget=8)


def _spot_rows(races: list[dict[str, Timing]]) -> Iterator[tuple]:
    for name in races[0]:
        ours = [race[name] for race in races]
        row = name, *(t.ms for t in ours), f"{min(t.output.success.mean() for t in ours):.2%}"
        if name in (SQUARES, LIKELIHOOD, ROBUST):
            yield *row, "", ""
            continue
        theirs = [race[LIKELIHOOD if name == POISSON else SQUARES] for race in races]
        pairs = list(zip(ours, theirs, strict=True))
        gaps = (np.abs(a.output.x - b.output.x) / a.output.standard_errors for a, b in pairs)
        lead = geometric_mean(b.seconds / a.seconds for a, b in pairs)
        yield *row, lead, float(max(map(np.nanmax, gaps)))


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
    header += (f"times faster than {earlier.COMMIT}", "largest gap to it, in standard errors")
    with jax.enable_x64(False):
        table("20,000 `spots`, ms", header, _spot_rows(list(map(_spots, SIDES))))
    header = ("workload", "solves, ms", "with `grad`, ms", "ratio", "% with a regular Hessian")
    table("`grad` through a batch", header, _gradients())
