"""CUTEst's problems, from `sif2jax`, and the rule for having solved one."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from bench.measure import compiled
from bench.reference import Missing

GTOL, MAXITER, SMALL = 1e-6, 5_000, 200
LARGE = (
    *("ARWHEAD", "BDQRTIC", "COSINE", "CRAGGLVY", "DIXMAANB", "DIXMAANE1", "DQDRTIC"),
    *("EDENSCH", "ENGVAL1", "FREUROTH", "LIARWHD", "NONDQUAR", "SROSENBR", "WOODS"),
)


@dataclasses.dataclass(eq=False)
class Problem:
    name: str
    fun: Callable
    x0: np.ndarray
    box: tuple | None

    def value_and_grad(self, x: Any) -> tuple:
        return jax.tree.map(np.asarray, self._first(x))

    def hessian(self, x: Any) -> np.ndarray:
        return np.asarray(self._second(x))

    @functools.cached_property
    def _first(self) -> Callable:
        return compiled(jax.value_and_grad(self.fun), self.x0)

    @functools.cached_property
    def _second(self) -> Callable:
        return compiled(jax.hessian(self.fun), self.x0)

    def is_stationary(self, x: Any) -> bool:
        value, gradient = self.value_and_grad(x)
        if self.box:
            gradient = np.clip(gradient, x - self.box[1], x - self.box[0])
        return bool(np.isfinite(value) and np.abs(gradient).max() <= GTOL)

    def is_lowest(self, x: Any) -> bool:
        """Whether SciPy finds nothing lower by 1e-8, neither from the start nor going on from x."""
        value = self.value_and_grad(x)[0]
        if not np.isfinite(value):
            return False
        methods = ("L-BFGS-B",) if self.box or x.size > SMALL else ("BFGS", "L-BFGS-B")
        near = lambda result: not result.fun < value - 1e-8 * max(1, abs(value))
        if not all(near(from_the_start(self, method)) for method in methods):
            return False
        return all(near(self.by_scipy(method, np.asarray(x))) for method in methods)

    def by_scipy(self, method: str, start: np.ndarray) -> Any:
        options = {"gtol": GTOL, "maxiter": MAXITER}
        options |= {"ftol": 0, "maxfun": 10**6} if method == "L-BFGS-B" else {}
        bounds = self.box and scipy.optimize.Bounds(*self.box)
        with np.errstate(all="ignore"):
            return scipy.optimize.minimize(
                self.value_and_grad, start, jac=True, method=method, bounds=bounds, options=options
            )


@functools.cache
def from_the_start(problem: Problem, method: str) -> Any:
    return problem.by_scipy(method, problem.x0)


@functools.cache
def small(bounded: bool) -> list[Problem]:
    """All with up to `SMALL` variables."""
    sources = _sources(bounded).values()
    return [_problem(source, bounded) for source in sources if source.y0.size <= SMALL]


@functools.cache
def large() -> list[Problem]:
    return [_problem(_sources(False)[name], False) for name in LARGE]


def _sources(bounded: bool) -> dict[str, Any]:
    if importlib.util.find_spec("sif2jax") is None:
        raise Missing("sif2jax is not installed")
    import sif2jax  # takes a minute

    kind = "bounded" if bounded else "unconstrained"
    return {source.name: source for source in getattr(sif2jax, f"{kind}_minimisation_problems")}


def _problem(source: Any, bounded: bool) -> Problem:
    box = tuple(np.asarray(side, float) for side in source.bounds) if bounded else None
    x0 = np.clip(np.asarray(source.y0, float), *(box or (-np.inf, np.inf)))
    return Problem(source.name, lambda x: source.objective(x, source.args), x0, box)
