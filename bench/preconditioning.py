"""A boundary-value problem on finer and finer grids, with and without a good `h0`.

It is -u'' + 10 u^3 = 50 sin(3 t) with u(0) = u(1) = 0, as the minimum of its energy. The good
`h0` solves the linear part alone.
"""

import jax
import jax.numpy as jnp

import jaxqn
from bench.manual import table


def energy(u: jax.Array) -> jax.Array:
    h, t = 1 / (u.size + 1), jnp.linspace(0, 1, u.size + 2)[1:-1]
    slopes = jnp.diff(jnp.pad(u, 1)) / h
    return h * (jnp.sum(slopes**2) / 2 + jnp.sum(2.5 * u**4 - 50 * jnp.sin(3 * t) * u))


def inverse_laplacian(v: jax.Array) -> jax.Array:
    h = 1 / (v.size + 1)
    twice_summed = jnp.cumsum(jnp.cumsum(v))
    return h * (
        twice_summed[-1] * h * jnp.arange(1, v.size + 1) - jnp.pad(twice_summed[:-1], (1, 0))
    )


def solve(n: int, kind: type, preconditioned: bool) -> jaxqn.Result:
    """To a residual of 1e-6 in the differential equation."""
    method = kind(h0=inverse_laplacian if preconditioned else None)
    return jaxqn.minimize(energy, jnp.zeros(n), method=method, gtol=1e-6 / (n + 1), maxiter=50_000)


def run() -> None:
    grids = (100, 300, 1000)
    cell = lambda result: f"{result.nit}{'' if result.success else ' (failed)'}"
    table(
        "Iterations on a boundary-value problem",
        ("method", "`h0`", *(f"n = {n}" for n in grids)),
        (
            (kind.__name__, name, *(cell(solve(n, kind, good)) for n in grids))
            for kind in (jaxqn.BFGS, jaxqn.LBFGS, jaxqn.OneVectorBFGS)
            for name, good in (("automatic", False), ("inverse Laplacian", True))
        ),
    )
