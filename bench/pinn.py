"""A physics-informed network for u'' = f on [0, 1], solved by sin(2 pi t) + t sin(5 pi t)."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqn
from bench.manual import table
from bench.measure import compiled, median_of
from bench.stochastic import forward, network

ITERATIONS = (300, 1_000, 3_000)


def exact(t: Any) -> jax.Array:
    return jnp.sin(2 * jnp.pi * t) + t * jnp.sin(5 * jnp.pi * t)


def solution(layers: list[tuple], t: jax.Array) -> jax.Array:
    """Zero at both ends by construction."""
    return 4 * t * (1 - t) * forward(layers, 6 * t[None] - 3)[0]


def residual(layers: list[tuple]) -> jax.Array:
    error = lambda t: solution(layers, t) - exact(t)
    return jnp.mean(jax.vmap(jax.jacfwd(jax.jacfwd(error)))(jnp.linspace(0, 1, 100)) ** 2)


def error(layers: list[tuple]) -> float:
    t = jnp.linspace(0, 1, 1001)
    miss = jax.vmap(functools.partial(solution, layers))(t) - exact(t)
    return float(jnp.linalg.norm(miss) / jnp.linalg.norm(exact(t)))


def adam(layers: list[tuple], count: jax.Array) -> list[tuple]:
    optimizer = optax.adam(lambda k: 0.01 * (1 + jnp.cos(jnp.pi * k / count)))

    def step(_: Any, carry: tuple) -> tuple:
        updates, state = optimizer.update(jax.grad(residual)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, count, step, (layers, optimizer.init(layers)))[0]


def _rows() -> Iterator[tuple]:
    trainers: dict[str, Callable] = {"adam": adam}
    for name in ("lbfgs", "bfgs", "ssbfgs", "ssbroyden"):
        trainers[name] = lambda x, k, name=name: (
            jaxqn.minimize(residual, x, method=name, maxiter=k).x
        )
    starts = [network((1, 16, 16, 1), seed) for seed in range(3)]
    for name, trainer in trainers.items():
        program, cells = compiled(trainer, starts[0], 1), []
        for count in ITERATIONS:
            runs = [median_of(functools.partial(program, start, count), 1) for start in starts]
            seconds, miss = np.median([(run.seconds, error(run.output)) for run in runs], axis=0)
            cells.append(f"{miss:.0e} in {seconds:.2f} s")
        yield name, *cells


def run() -> None:
    header = ("method", *(f"{count:,} iterations" for count in ITERATIONS))
    table("A physics-informed network: relative error, median of 3 starts", header, _rows())
