"""Are derivatives of the solution right, whatever the units of the variables?"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.manual import table


def _apart(u: Any, _: Any) -> Any:
    return u


def _chained(u: Any, _: Any) -> Any:
    return u - 0.8 * jnp.roll(u, 1)


def _mixed(u: Any, vectors: Any) -> Any:
    return u + 5 * (vectors @ u) @ vectors


COUPLINGS = _apart, _chained, _mixed


@functools.partial(jax.jit, static_argnums=0)
def _both_modes(couple: Callable, units: Any, vectors: Any, centre: Any, weights: Any) -> tuple:
    """The minimum is at `units * sinh(centre)`. These are the derivatives without the units."""

    def solution(centre: Any) -> Any:
        misfit = lambda x: couple(x / units - jnp.sinh(centre), vectors)
        fun = lambda x: jnp.sum(jnp.sqrt(1 + misfit(x) ** 2) - 1 + misfit(x) ** 2)
        return jaxqn.minimize(fun, units).x / units

    forwards = jax.jvp(solution, (centre,), (weights,))[1]
    return forwards, jax.grad(lambda centre: weights @ solution(centre))(centre)


def errors(couple: Callable, n: int, seeds: range) -> np.ndarray:
    """The largest error in each derivative, against a closed form whose entries are about one."""
    found = []
    for rng in map(np.random.default_rng, seeds):
        units, vectors = 10 ** rng.uniform(-3, 3, n), rng.normal(size=(3, n)) / n**0.5
        centre, weights = rng.uniform(-1, 1, n), rng.normal(size=n)
        slopes = np.array(_both_modes(couple, units, vectors, centre, weights))
        found += list(np.abs(slopes - weights * np.cosh(centre)).max(axis=1))
    return np.array(found)


def _row(n: int, x64: bool) -> tuple:
    with jax.enable_x64(x64):
        found = np.concatenate([errors(couple, n, range(10)) for couple in COUPLINGS])
    return n, "float64" if x64 else "float32", found.size, np.isnan(found).sum(), np.nanmax(found)


def run() -> None:
    table(
        "Derivatives in random units over six decades",
        ("variables", "precision", "derivatives", "NaN", "largest error"),
        (_row(n, x64) for n in (10, 300, 5000) for x64 in (False, True)),
    )
