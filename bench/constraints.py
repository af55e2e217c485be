"""The speed of solves with general constraints: many small ones, and a large one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import workloads
from bench.manual import table
from bench.measure import compiled, in_turns, working_bytes

EVEN, MOST = np.full(8, 1 / 8), 0.4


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


def _portfolios() -> tuple:
    mean, covariance, cap = data = workloads.portfolios()
    calls = {
        "jaxqn": lambda: _by_jaxqn(*data),
        "SLSQP": lambda: np.array(list(map(_by_slsqp, *data))),
    }
    first = in_turns({0: calls["jaxqn"]}, 1, 1)[0]
    ours, theirs = in_turns(calls, rounds=7, budget=5).values()
    w = np.asarray(ours.output.x)
    right = ours.output.success & (np.sum(mean * (theirs.output - w), axis=1) <= 1e-8)
    right &= np.einsum("bi,bij,bj->b", w, covariance, w) <= cap * (1 + 1e-12)
    right &= (np.abs(w.sum(1) - 1) <= 1e-12) & (w.min(1) >= 0) & (w.max(1) <= MOST)
    return first.ms, ours.ms, theirs.ms, theirs.seconds / ours.seconds, int(right.sum())


def _greatest_entropy(matrix: Any, moments: Any) -> jaxqn.Result:
    known = jaxqn.Constraint(lambda x: matrix @ x, moments, moments)
    start = jnp.ones(matrix.shape[1])
    return jaxqn.minimize(lambda x: x @ jnp.log(x), start, lower=1e-9, constraints=known)


def _entropy() -> tuple:
    matrix, answer = workloads.entropy()
    given = jnp.asarray(matrix), jnp.asarray(matrix @ answer)
    program = compiled(_greatest_entropy, *given)
    timing = in_turns({0: lambda: program(*given)}, rounds=3, budget=10)[0]
    result, vectors = timing.output, working_bytes(program) / answer.nbytes
    error = float(np.abs(result.x / answer - 1).max())
    return timing.ms, int(result.nfev), bool(result.success), f"{error:.0e}", vectors


def run() -> None:
    header = "first call, ms", "warm, ms", "SLSQP in a loop, ms", "times faster", "right"
    table("1,000 `portfolios`", header, [_portfolios()])
    header = "ms", "evaluations", "success", "largest relative error", "memory in vectors"
    table("`entropy`, n = 100,000", header, [_entropy()])
