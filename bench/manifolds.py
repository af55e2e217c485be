"""Manifolds beside pymanopt's best solver, both stopped at a Riemannian gradient norm of 1e-6."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt

import jaxqn
from bench import manifold_problems
from bench.manual import table
from bench.measure import Timing, median_of, timed
from jaxqn.manifolds import SPD, Manifold, SpecialOrthogonal

NORM = 1e-6
SOLVERS = ("ConjugateGradient", "TrustRegions", "SteepestDescent")


def _norm(fun: Callable, manifold: Manifold, x: Any, *args: Any) -> jax.Array:
    gradient = manifold.gradient(x, jax.grad(fun)(x, *args))
    return jnp.sqrt(manifold.inner(x, gradient, gradient))


def _ours(fun: Callable, manifold: Manifold, x0: Any, *args: Any) -> jax.Array:
    # The largest entry is held to a bound that guarantees the norm.
    gtol = NORM / math.sqrt(math.prod(manifold.shape))
    return jaxqn.minimize(fun, x0, args, manifold=manifold, gtol=gtol).x


def _theirs(fun: Callable, manifold: Manifold) -> Callable[..., np.ndarray]:
    """`solve(solver, x0, *args)`, with compiled derivatives like ours."""
    names = {SPD: "SymmetricPositiveDefinite", SpecialOrthogonal: "SpecialOrthogonalGroup"}
    kind = getattr(pymanopt.manifolds, names.get(type(manifold), type(manifold).__name__))
    space = kind(*vars(manifold).values())
    value, gradient = jax.jit(fun), jax.jit(jax.grad(fun))
    product = jax.jit(lambda x, v, *args: jax.jvp(lambda x: gradient(x, *args), (x,), (v,))[1])
    wrap = pymanopt.function.numpy(space)

    def solve(solver: str, x0: Any, *args: Any) -> np.ndarray:
        problem = pymanopt.Problem(
            space,
            wrap(lambda x: float(value(x, *args))),
            euclidean_gradient=wrap(lambda x: np.asarray(gradient(x, *args))),
            euclidean_hessian=wrap(lambda x, v: np.asarray(product(x, v, *args))),
        )
        optimizer = getattr(pymanopt.optimizers, solver)(min_gradient_norm=NORM, verbosity=0)
        with warnings.catch_warnings(action="ignore"):
            return optimizer.run(problem, initial_point=np.asarray(x0)).point

    return solve


def _row(name: str, ours: Timing, theirs: dict[str, Timing], worst_norm: Callable) -> tuple:
    assert worst_norm(ours.output) <= NORM
    # Pymanopt's searches may give up just short of the norm; within tenfold counts as solved.
    solved = [solver for solver, timing in theirs.items() if worst_norm(timing.output) <= 10 * NORM]
    best = min(solved, key=lambda solver: theirs[solver].seconds)
    return name, ours.ms, best, theirs[best].ms, theirs[best].seconds / ours.seconds


def _single(make: Callable) -> tuple:
    fun, manifold, x0, _ = make()
    solve = _theirs(fun, manifold)
    theirs = {solver: median_of(functools.partial(solve, solver, x0)) for solver in SOLVERS}
    ours = timed(functools.partial(_ours, fun, manifold), x0)
    return _row(make.__name__, ours, theirs, functools.partial(_norm, fun, manifold))


def _batch() -> tuple:
    fun, manifold = manifold_problems.misalignment, SpecialOrthogonal(3)
    clouds, solve = manifold_problems.clouds(1000), _theirs(fun, manifold)

    def loop(solver: str) -> np.ndarray:
        return np.array([solve(solver, np.eye(3), *pair) for pair in zip(*clouds, strict=True)])

    solve("TrustRegions", np.eye(3), clouds[0][0], clouds[1][0])  # compiles the derivatives
    theirs = {solver: median_of(functools.partial(loop, solver), 1) for solver in SOLVERS}
    ours = timed(jax.vmap(functools.partial(_ours, fun, manifold, np.eye(3))), *clouds)
    norms = jax.vmap(functools.partial(_norm, fun, manifold))
    return _row("1,000 rotations", ours, theirs, lambda x: norms(x, *clouds).max())


def run() -> None:
    header = ("problem", "jaxqn, ms", "pymanopt's best", "its ms", "times faster")
    table("Manifolds", header, [*map(_single, manifold_problems.ALL), _batch()])
