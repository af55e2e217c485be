"""jaxqn and its peers behind one signature, all stopped by max|gradient| <= gtol.

Each is `solve(fun, x0, args, gtol, maxiter)` and returns the point with its count of
evaluations. Everything else is at the library's defaults.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxqn

Solve = Callable[[Callable, Any, tuple, float, int], tuple[jax.Array, jax.Array]]


def ours(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int, **options: Any) -> tuple:
    result = jaxqn.minimize(fun, x0, args, gtol=gtol, maxiter=maxiter, **options)
    return result.x, result.nfev


def optax_lbfgs(fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int) -> tuple:
    value_fn = lambda x: fun(x, *args)
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(value_fn)

    def unfinished(carry: tuple) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < maxiter) & (jnp.abs(gradient).max() > gtol))

    def iterate(carry: tuple) -> tuple:
        x, state, nfev = carry
        value, gradient = cached(x, state=state)
        updates, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=value_fn
        )
        trials = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, nfev + trials

    x, _, nfev = jax.lax.while_loop(unfinished, iterate, (x0, optimizer.init(x0), 1))
    return x, nfev


def _optimistix(kind: str, fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int) -> tuple:
    import equinox
    import optimistix

    solver, tags = getattr(optimistix, kind)(rtol=0, atol=0), frozenset()
    with_aux = lambda x, args: (fun(x, *args), None)
    value = jax.eval_shape(fun, x0, *args)

    def unfinished(carry: tuple) -> jax.Array:
        _, state, nfev = carry
        steep = jnp.abs(state.f_info.grad).max() > gtol
        # One of its steps is one trial, so it is allowed three for each iteration of the others.
        return (nfev == 0) | (steep & (nfev < 3 * maxiter))

    def trial(carry: tuple) -> tuple:
        x, state, _ = solver.step(
            with_aux, carry[0], args, {}, equinox.combine(carry[1], fixed), tags
        )
        return x, equinox.filter(state, equinox.is_array), carry[2] + 1

    state = solver.init(with_aux, x0, args, {}, value, None, tags)
    state, fixed = equinox.partition(state, equinox.is_array)
    x, _, nfev = jax.lax.while_loop(unfinished, trial, (x0, state, 0))
    return x, nfev


def _tfp(kind: str, fun: Callable, x0: Any, args: tuple, gtol: float, maxiter: int) -> tuple:
    from tensorflow_probability.substrates import jax as tfp

    result = getattr(tfp.optimizer, kind)(
        jax.value_and_grad(lambda x: fun(x, *args)), x0, tolerance=gtol, max_iterations=maxiter
    )
    return result.position, result.num_objective_evaluations


PEERS: dict[str, Solve] = {
    "optax L-BFGS": optax_lbfgs,
    "optimistix BFGS": functools.partial(_optimistix, "BFGS"),
    "optimistix L-BFGS": functools.partial(_optimistix, "LBFGS"),
    "TFP BFGS": functools.partial(_tfp, "bfgs_minimize"),
    "TFP L-BFGS": functools.partial(_tfp, "lbfgs_minimize"),
}
