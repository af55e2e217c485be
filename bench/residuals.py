"""Are `least_squares`, `root`, `sigma_x` and `shared` right? These benchmarks only count."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import optimistix
import scipy.optimize

import jaxqn
from bench import mgh, strd, workloads
from bench.manual import table

FACTORS = 1, 10, 100
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def _nist() -> tuple:
    right = errors = false = 0
    for data in strd.regressions():
        for start in data.starts:
            fit = jaxqn.least_squares(lambda b, data=data: data.model(b, data.x) - data.y, start)
            estimate, order = data.arranged(np.asarray(fit.x))
            digits = strd.digits(estimate, data.certified)
            right += bool(fit.success and digits >= 6)
            false += bool(fit.success and digits < 2)
            errors += bool(
                strd.digits(np.asarray(fit.standard_errors)[order], data.deviations) >= 2
            )
    return right, false, errors


def _jaxqn(residuals: Callable, x0: Any) -> tuple[Any, Any]:
    fit = jaxqn.least_squares(residuals, x0)
    return fit.x, fit.success


def _scipy(method: str, residuals: Callable, x0: Any) -> tuple[Any, Any]:
    try:
        found = scipy.optimize.least_squares(*_jitted(residuals, x0), method=method, **TIGHT)
    except ValueError:  # the start is not finite
        return x0, False
    return found.x, found.success


def _optimistix(residuals: Callable, x0: Any) -> tuple[Any, Any]:
    solver, options = optimistix.LevenbergMarquardt(1e-10, 1e-12), {"max_steps": 10_000}
    found = optimistix.least_squares(_with_args(residuals), solver, x0, throw=False, **options)
    return found.value, found.result == optimistix.RESULTS.successful


@functools.cache
def _with_args(residuals: Callable) -> Callable:
    return lambda x, _: residuals(x)


def _jitted(residuals: Callable, x0: Any) -> tuple:
    return jax.jit(residuals), x0, _jacobian(residuals)


@functools.cache
def _jacobian(residuals: Callable) -> Callable:
    return jax.jit(jax.jacfwd(residuals))


def _squares(problem: mgh.Problem, x: Any) -> float:
    return float(np.sum(np.square(jax.jit(problem.residuals)(x))))


def _is_minimum(problem: mgh.Problem, x: Any) -> bool:
    """Whether SciPy, from there and from a point nearby, finds nothing lower."""
    value, nearby = _squares(problem, x), x * (1 + 1e-4 * np.cos(np.arange(x.size)))
    ends = (_scipy("trf", problem.residuals, np.asarray(start))[0] for start in (x, nearby))
    return not any(_squares(problem, end) < value * (1 - 1e-6) - 1e-20 for end in ends)


def _least_squares() -> Iterator[tuple]:
    solvers = {"jaxqn": _jaxqn, "optimistix": _optimistix}
    solvers |= {f"SciPy `{name}`": functools.partial(_scipy, name) for name in ("lm", "trf")}
    for name, solve in solvers.items():
        solved, false = dict.fromkeys(FACTORS, 0), []
        for problem, factor in itertools.product(mgh.LEAST_SQUARES, FACTORS):
            x, success = solve(problem.residuals, problem.from_far(factor))
            is_least = _squares(problem, x) <= problem.least * (1 + 1e-5) + 1e-18
            solved[factor] += bool(success and is_least)
            if success and not is_least and not _is_minimum(problem, x):
                false.append(f"{problem.name} from {factor}")
        yield name, *solved.values(), len(false), ", ".join(false) * (name == "jaxqn")
        jax.clear_caches()


def _hybr(residuals: Callable, x0: Any) -> Any:
    fun, x0, jacobian = _jitted(residuals, x0)
    return scipy.optimize.root(fun, x0, jac=jacobian)


def _roots() -> Iterator[tuple]:
    """A root has residuals below the root of eps, in float64, which no local minimum here has."""
    runs = (
        ("jaxqn", jaxqn.root, True),
        ("SciPy `hybr`", _hybr, True),
        ("jaxqn, float32", jaxqn.root, False),
    )
    for name, solve, x64 in runs:
        solved, false = dict.fromkeys(FACTORS, 0), 0
        for problem, factor in itertools.product(mgh.SYSTEMS, FACTORS):
            with jax.enable_x64(x64):
                found = solve(problem.residuals, problem.from_far(factor))
            worst = np.abs(jax.jit(problem.residuals)(np.asarray(found.x, float))).max()
            is_root = worst < (1e-7 if x64 else 1e-3)
            solved[factor] += bool(is_root and (found.success or solve is _hybr))
            false += bool(found.success and not is_root)
        yield name, *solved.values(), false
        jax.clear_caches()


CURVES = {  # each with its parameters and its range of x
    "line": (lambda p, x, xp: p[0] + p[1] * x, [1, -2], (0, 5)),
    "cubic": (lambda p, x, xp: p[0] + x * (p[1] + x * (p[2] + x * p[3])), [1, 2, -1, 0.3], (0, 4)),
    "decay": (lambda p, x, xp: p[0] * xp.exp(-p[1] * x) + p[2], [8, 0.9, 1], (0, 5)),
    "peak": (lambda p, x, xp: p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2)), [5, 2, 1.2], (-1, 5)),
    "saturation": (lambda p, x, xp: p[0] * x / (p[1] + x), [10, 1.5], (0.5, 9)),
    "power": (lambda p, x, xp: p[0] * x ** p[1], [2, 1.6], (1, 6)),
    "logistic": (lambda p, x, xp: p[0] / (1 + xp.exp(p[1] * (p[2] - x))), [6, 1.5, 3], (0, 7)),
    "wave": (lambda p, x, xp: p[0] * xp.sin(p[1] * x + p[2]), [3, 1.1, 0.4], (0, 8)),
    "Arrhenius": (lambda p, x, xp: p[0] * xp.exp(-p[1] / x), [40, 5], (1.5, 5)),
    "plane": (lambda p, x, xp: p[0] * x[0] + p[1] * xp.tanh(x[1]) + p[2], [2, 3, 1], (-2, 2)),
}


def _errors_in_x() -> tuple:
    digits, errors, successes = [], [], 0
    for (name, (curve, p, ends)), seed in itertools.product(CURVES.items(), (0, 1)):
        rng, shape = np.random.default_rng(seed), (2, 40) if name == "plane" else (40,)
        true_x, start = rng.uniform(*ends, shape), p * rng.uniform(0.9, 1.1, len(p))
        sigma_x = (0.03, 0.1)[seed] * rng.uniform(0.5, 1.5, shape)
        sigma = 0.1 * rng.uniform(0.5, 1.5, 40)
        x, y = rng.normal(true_x, sigma_x), rng.normal(curve(p, true_x, np), sigma)
        fit = jaxqn.curve_fit(curve, start, x, y, sigma, (jnp,), sigma_x=sigma_x)
        options = {"weight_x": sigma_x**-2, "weight_y": sigma**-2, "diff_scheme": "central"}
        model = lambda x, p, curve=curve: curve(p, x, np)
        peer = odrpack.odr_fit(model, x, y, start, sstol=1e-15, partol=1e-15, maxit=1000, **options)
        digits.append(strd.digits(np.asarray(fit.x), peer.beta))
        errors.append(np.abs(fit.standard_errors / peer.sd_beta - 1).max())
        successes += bool(fit.success)
    return len(digits), successes, float(min(digits)), f"{max(errors):.0e}"


def _coverage(pixels: int, fits: int = 1000) -> tuple:
    covered, successes = np.zeros(2), 0
    for seed in range(fits):
        start, t, signal = workloads.lifetimes(pixels, seed)
        found = jaxqn.curve_fit_batch(workloads.two_decays, start, t, signal, shared="rates")
        low, high = (np.asarray(end["rates"])[0] for end in found.confidence_intervals())
        covered += (low < workloads.RATES) & (high > workloads.RATES)
        successes += bool(found.success.all())
    return pixels, successes, *(f"{count / fits:.1%}" for count in covered)


def run() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # the peers overflow from far starts
    starts = [f"from {factor} x0" for factor in FACTORS]
    header = "problems", "successes", "fewest digits in common", "largest difference in an error"
    table("`sigma_x` beside `odrpack`", header, [_errors_in_x()])
    with jax.enable_x64(False):
        header = "pixels", "successes", "slow rate", "fast rate"
        table("Coverage of 95% intervals in 1,000 global fits", header, [_coverage(32)])
    jax.clear_caches()
    table(
        f"Roots of {len(mgh.SYSTEMS)} systems",
        ("solver", *starts, "successes without a root"),
        _roots(),
    )
    title = f"The least sum of squares of {len(mgh.LEAST_SQUARES)} problems"
    table(title, ("solver", *starts, "successes that are no minimum", "jaxqn's"), _least_squares())
    header = "6 digits and success, of 54", "false successes", "errors to 2 digits"
    table("NIST by `least_squares`", header, [_nist()])
