"""Speed with bounds: one large problem beside SciPy, and a batch beside jaxopt."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench import batches, peers
from bench.manual import table
from bench.measure import compiled, gradient_norm, median_of, working_bytes
from bench.workloads import boxed_chain, peaks


def _chain() -> None:
    work = boxed_chain()
    (lower, upper), inputs = work.box, (work.x0, *work.args)
    solve = lambda x, *args: peers.ours(
        work.fun, x, args, work.gtol, 1000, lower=lower, upper=upper
    )
    program, gradient = compiled(solve, *inputs), compiled(jax.value_and_grad(work.fun), *inputs)

    def with_scipy() -> tuple:
        result = scipy.optimize.minimize(
            lambda x: jax.tree.map(np.asarray, gradient(x, *work.args)),
            np.asarray(work.x0),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            options={"gtol": work.gtol, "ftol": 0},
        )
        return result.x, result.nfev

    def row(name: str, call: Callable, memory: Any) -> tuple:
        timing = median_of(call, budget=6)
        x, nfev = timing.output
        return name, timing.ms, nfev, bool(gradient_norm(work, x, *work.args) <= work.gtol), memory

    table(
        "`boxed_chain`, n = 200,000",
        ("solver", "ms", "evaluations", "solved", "memory in vectors"),
        [
            row("jaxqn", lambda: program(*inputs), working_bytes(program) / work.x0.nbytes),
            row("SciPy L-BFGS-B", with_scipy, ""),
        ],
    )


def _peaks() -> None:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    box = tuple(jnp.array(side, "float32") for side in ([0, -0.5, -1, 0.1], [2.5, 0.5, 1, 1]))
    work = peaks(1_000)._replace(box=box)

    def with_jaxopt(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int) -> tuple:
        x, state = jaxopt.LBFGSB(fun, tol=gtol, maxiter=maxiter).run(x0, box, *args)
        return x, state.num_fun_eval

    ours = functools.partial(peers.ours, lower=box[0], upper=box[1])

    def row(name: str, solve: Callable, over: str) -> tuple:
        timing, *outcome = batches.measure(work, solve, over)
        return name, f"`{over}`", timing.ms, *outcome

    # Under `vmap`, the problems that jaxopt cannot finish hold it up for over half a minute.
    rows = row("jaxqn", ours, "vmap"), row("jaxopt", with_jaxopt, "lax.map")
    table("1,000 `peaks` with bounds", ("solver", "under", "ms", "% solved", "evaluations"), rows)


def run() -> None:
    _chain()
    _peaks()
