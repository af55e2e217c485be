"""The speed of solves with general constraints: many small ones, and a large one."""

from collections.abc import Callable, Iterator
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import ipopt, workloads
from bench.manual import table
from bench.measure import compiled, in_turns, median_of, working_bytes

EVEN, MOST = np.full(8, 1 / 8), 0.4
_PEERS_PATIENCE = 3  # on `entropy`, IPOPT is stopped after this many times jaxqn's time


def _by_jaxqn(mean: Any, covariance: Any, cap: Any) -> jaxqn.Result:
    budget = jaxqn.Constraint(lambda w, *_: w.sum(), 1, 1)
    risk = jaxqn.Constraint(lambda w, _, covariance: w @ covariance @ w, upper=cap)
    options = {"constraints": [budget, risk], "lower": 0, "upper": MOST}
    loss, axes = lambda w, mean, _: -mean @ w, (None, 0, {"constraints": 0})
    return jaxqn.minimize_batch(loss, EVEN, (mean, covariance), axes, **options)


def _by_slsqp(mean: np.ndarray, covariance: np.ndarray, cap: float) -> np.ndarray:
    budget = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    risk = {"fun": lambda w: cap - w @ covariance @ w, "jac": lambda w: -2 * covariance @ w}
    given = {"bounds": [(0, MOST)] * 8, "constraints": [budget, risk | {"type": "ineq"}]}
    loss = lambda w: (-mean @ w, -mean)
    return scipy.optimize.minimize(loss, EVEN, jac=True, method="SLSQP", tol=1e-10, **given).x


def _by_ipopt() -> Callable[..., np.ndarray]:
    """One solver for all problems, on casadi's own expressions."""
    w, mean, covariance = (casadi.SX.sym("", 8, columns) for columns in (1, 1, 8))
    rows = casadi.vertcat(casadi.sum1(w), casadi.bilin(covariance, w, w))
    data = casadi.vertcat(mean, casadi.vec(covariance))
    solve = ipopt.solver({"x": w, "p": data, "f": -casadi.dot(mean, w), "g": rows}, tol=1e-10)

    def one(mean: np.ndarray, covariance: np.ndarray, cap: float) -> np.ndarray:
        limits = {"lbx": 0, "ubx": MOST, "lbg": [1, -np.inf], "ubg": [1, cap]}
        return solve(x0=EVEN, p=np.append(mean, covariance), **limits)["x"].full().ravel()

    return one


def _portfolios() -> Iterator[tuple]:
    (mean, covariance, cap), by_ipopt = (data := workloads.portfolios()), _by_ipopt()
    calls = {
        "jaxqn": lambda: _by_jaxqn(*data).x,
        "SLSQP in a loop": lambda: np.array(list(map(_by_slsqp, *data))),
        "IPOPT in a loop": lambda: np.array(list(map(by_ipopt, *data))),
    }
    first = in_turns({"jaxqn, first call": calls["jaxqn"]}, 1, 1)
    timings = in_turns(calls, rounds=7, budget=10)
    assert _by_jaxqn(*data).success.all()
    slsqp = timings["SLSQP in a loop"]
    for name, timing in (timings | first).items():
        w = np.asarray(timing.output)
        risk = np.einsum("bi,bij,bj->b", w, covariance, w)
        violation = np.max([risk / cap - 1, abs(w.sum(1) - 1), -w.min(1), w.max(1) - MOST])
        right = np.sum(mean * (slsqp.output - w), axis=1) <= 1e-8
        yield name, timing.ms, slsqp.seconds / timing.seconds, right.sum(), f"{violation:.0e}"


def _greatest_entropy(matrix: Any, moments: Any) -> jaxqn.Result:
    known = jaxqn.Constraint(lambda x: matrix @ x, moments, moments)
    start = jnp.ones(matrix.shape[1])
    return jaxqn.minimize(lambda x: x @ jnp.log(x), start, lower=1e-9, constraints=known)


def _entropy() -> Iterator[tuple]:
    matrix, answer = workloads.entropy()
    moments, error = matrix @ answer, lambda x: f"{np.abs(x / answer - 1).max():.0e}"
    given = jnp.asarray(matrix), jnp.asarray(moments)
    program = compiled(_greatest_entropy, *given)
    timing = median_of(lambda: program(*given))
    result, vectors = timing.output, working_bytes(program) / answer.nbytes
    yield "jaxqn", timing.seconds, int(result.nfev), bool(result.success), error(result.x), vectors

    x = casadi.MX.sym("x", answer.size)
    problem = {"x": x, "f": casadi.dot(x, casadi.log(x)), "g": casadi.mtimes(matrix, x)}
    solve = ipopt.solver(problem, max_wall_time=_PEERS_PATIENCE * timing.seconds)
    timing = median_of(lambda: solve(x0=1, lbx=1e-9, lbg=moments, ubg=moments)["x"].full().ravel())
    counts = solve.stats()["n_call_nlp_f"], solve.stats()["success"]
    yield "IPOPT", timing.seconds, *counts, error(timing.output), ""


def run() -> None:
    header = "", "ms", "times SLSQP's speed", "right", "largest violation"
    table("1,000 `portfolios`", header, _portfolios())
    header = "", "seconds", "evaluations", "success", "largest relative error", "memory in vectors"
    table("`entropy`, n = 100,000", header, _entropy())
