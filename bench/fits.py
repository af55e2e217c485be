"""`curve_fit` on NIST and beside SciPy's, and the cost of differentiating a batch of solves."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench import reference
from bench.measure import best_of, table, timed
from bench.workloads import BATCHES, PEAK_GRID, peak, peaks


def nist_misses() -> list[str]:
    """The runs without success, 6 digits in the parameters and 4 in their deviations."""
    nist, misses = reference.load("nist"), []
    for name in nist.MODELS:
        data = nist.load(name)
        for which, start in enumerate(data.starts, 1):
            fit = jaxqn.curve_fit(data.model, start, data.x, data.y)
            estimate = nist.in_certified_order(name, fit.x)
            order = [np.argmin(np.abs(np.abs(fit.x) - abs(value))) for value in estimate]
            deviations = nist.digits(np.asarray(fit.standard_errors)[order], data.deviations)
            enough = 2 if name == "Lanczos1" else 4  # its residuals are rounding errors
            if not (
                fit.success and nist.digits(estimate, data.certified) >= 6 and deviations >= enough
            ):
                misses.append(f"{name} {which}")
    return misses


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
    header = ("workload", "solves, ms", "with `grad`, ms", "ratio", "% with a regular Hessian")
    table("`grad` through a batch", header, _gradients())
    misses = nist_misses()
    table(
        "`curve_fit` on NIST", ("right, of 54", "misses"), [(54 - len(misses), ", ".join(misses))]
    )
