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
from bench.measure import best_of, compiled, in_turns, table, timed
from bench.workloads import BATCHES, PEAK_GRID, peak, peaks, spot, spots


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
    return ours.seconds, theirs.seconds, theirs.seconds / ours.seconds, f"{agree:.2f}"


def _likelihoods(version: Any, starts: Any, pixels: Any, counts: Any) -> Any:
    """What a user of the first release did for counts. It gives no error bars."""

    def surprise(p: Any, y: Any) -> Any:
        mean = spot(p, pixels)
        return jnp.sum(mean - y * jnp.log(mean))

    solve = jax.vmap(lambda p0, y: version.minimize(surprise, p0, (y,)))
    return functools.partial(compiled(solve, starts, counts), starts, counts)


def _spots(side: int) -> tuple:
    starts, pixels, counts = spots(side)

    def under_vmap(version: Any, **options: Any) -> Any:
        fit = jax.vmap(lambda p0, y: version.curve_fit(spot, p0, pixels, y, **options))
        return functools.partial(compiled(fit, starts, counts), starts, counts)

    on_all_cores = lambda **options: functools.partial(
        jaxqn.curve_fit_batch, spot, starts, pixels, counts, mapped="p0", **options
    )
    calls = [*map(under_vmap, earlier.versions().values()), on_all_cores()]
    calls += [on_all_cores(loss=loss) for loss in ("poisson", "soft_l1")]
    calls[-1] = functools.partial(calls[-1], f_scale=20.0)  # the noise at a spot's top
    calls.append(_likelihoods(earlier.versions()["earlier"], starts, pixels, counts))
    for call in calls:  # compiles
        call()
    timings = list(in_turns(dict(enumerate(calls)), rounds=10, budget=15).values())
    before, now = (timing.output for timing in timings[:2])
    gaps = np.abs(now.x - before.x) / before.standard_errors
    successes = min(timing.output.success.mean() for timing in timings[1:-1])
    times = (1e3 * timing.seconds for timing in timings)
    return side, *times, f"{100 * successes:.2f}", float(np.nanmax(gaps))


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
        solves, gradient = timed(total, *inputs), timed(jax.grad(total), *inputs)
        finite = 100 * np.isfinite(gradient.output).all(1).mean()
        ratio = gradient.seconds / solves.seconds
        yield make.__name__, 1e3 * solves.seconds, 1e3 * gradient.seconds, ratio, f"{finite:.1f}"


def run() -> None:
    header = ("jaxqn, s", "SciPy, s", "times faster", "% within 0.01 standard errors of SciPy")
    table("10,000 `curve_fit`s of `peaks`", header, [_beside_scipy()])
    header = ("side", "earlier `vmap`", "`vmap`", "`curve_fit_batch`", "Poisson", "soft L1")
    header += ("earlier likelihood", "least % successes", "largest change, in standard errors")
    with jax.enable_x64(False):
        table("20,000 `spots`, ms", header, map(_spots, (5, 9, 15)))
    header = ("workload", "solves, ms", "with `grad`, ms", "ratio", "% with a regular Hessian")
    table("`grad` through a batch", header, _gradients())
