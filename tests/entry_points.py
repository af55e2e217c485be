"""Every entry point, made to answer one question: what is `mean(*args)`?

The answer is right only if the entry point sees the present function and all its data.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn


def objective(mean):
    return lambda x, *args: (x - mean(*args)) ** 2 / 2


def minimize(mean, *args):
    return jaxqn.minimize(objective(mean), 0.0, args).x


def stepped(mean, *args):
    fun = objective(mean)
    state = jaxqn.init(fun, 0.0, args)
    if isinstance(state.status, jax.core.Tracer):
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: jaxqn.step(fun, s, args), state).x
    while not state.done:
        state = jaxqn.step(fun, state, args)
    return state.x


def under_vmap(mean, *args):
    solve = lambda x0: jaxqn.minimize(objective(mean), x0, args, gtol=1e-5).x
    return jax.vmap(solve)(jnp.zeros(2))[0]


def batch(mean, *args):
    return jaxqn.minimize_batch(objective(mean), np.zeros(1), args, (0, None)).x[0]


def fit(mean, *args):
    model = lambda p, x: p - mean(*x[1:])
    return jaxqn.curve_fit(model, 1.0, (np.zeros(2), *args), [-0.1, 0.1]).x


def error_bars(mean, *args):
    return jaxqn.covariance(lambda x, *args: x**2 / mean(*args) / 2, 0.0, args)[0, 0]


def gradient_check(mean, *args):
    return -jaxqn.check_gradient(objective(mean), 0.0, args, jac=lambda x, *_: x).expected


def line_search(mean, *args):
    return jaxqn.line_search(objective(mean), 0.0, 1.0, args, search=jaxqn.Exact()).x


def scipy(mean, *args):
    return jaxqn.scipy.minimize(lambda x, *args: objective(mean)(jnp.sum(x), *args), 0, args).x[0]


def jax_scipy(mean, *args):
    return jaxqn.jax_scipy.minimize(objective(mean), jnp.zeros(()), args, method="BFGS").x


def by_optax(mean, *args):
    fun, x = lambda x, data: objective(mean)(x, *data), jnp.zeros(())
    optimizer = jaxqn.optax.bfgs(linesearch=jaxqn.Exact())
    # Only the sign of this gradient matters to an exact search.
    given = {"value": jnp.asarray(1e4), "grad": x - 1, "value_fn": fun, "data": args}
    return optimizer.update(x - 1, optimizer.init(x), x, **given)[0]


ENTRY_POINTS = [
    *(minimize, stepped, under_vmap, batch, fit, error_bars, gradient_check, line_search),
    *(scipy, jax_scipy, by_optax),
]


def watched(mean, *args):
    return jaxqn.minimize(objective(mean), 0.0, args, callback=lambda now: None, history=True).x


def limited(mean, *args):
    method = jaxqn.LBFGS(form="two-loop")
    return jaxqn.minimize(objective(mean), 0.0, args, method=method, lower=-99, gtol=1e-4).x


def fit_batch(mean, *args):
    model = lambda p, x, *args: p - mean(*args) + 0 * x
    return jaxqn.curve_fit_batch(model, 1.0, np.zeros(2), np.array([[-0.1, 0.1]]), args=args).x[0]


def profile(mean, *args):
    fun = lambda x, *args: (x / mean(*args)) ** 2 / 2
    return jaxqn.profile_intervals(fun, 0.0, args, level=0.682689492)[1]


def stochastic(mean, *args):
    fun, x = lambda x, data: objective(mean)(x, *data), jnp.zeros(())
    optimizer = jaxqn.optax.stochastic_lbfgs(1.0, regularization=1e-6)
    state = optimizer.init(x)
    for _ in range(2):
        updates, state = optimizer.update(x - mean(*args), state, x, value_fn=fun, data=args)
        x += updates
    return x


def derivative(mean, *args):
    fun = lambda x, tilt, *args: (x - tilt * mean(*args)) ** 2 / 2
    return jax.grad(lambda tilt: jaxqn.minimize(fun, 0.0, (tilt, *args), gtol=1e-4).x)(
        1 + 0 * mean(*args)
    )


def residuals(mean, *args):
    residual = lambda x, *args: {"a": x - mean(*args) + 0.1, "b": x - mean(*args) - 0.1}
    return jaxqn.least_squares(residual, 1.0, args).x


def many_unknowns(mean, *args):
    residual = lambda x, *args: (x - mean(*args), jnp.diff(x) - 1e-4)
    return jaxqn.least_squares(residual, jnp.ones(300), args, errors=None).x[150]


def root(mean, *args):
    return jaxqn.root(lambda x, *args: x**3 - mean(*args) ** 3, 1.0, args).x


def errors_in_x(mean, *args):
    model, x = lambda p, x, *args: p - mean(*args) + x, np.arange(2.0)
    return jaxqn.curve_fit(model, 1.0, x, [-0.1, 1.1], args=args, sigma_x=0.5).x


def global_fit(mean, *args):
    model, x = lambda p, x, *args: p["a"] - mean(*args) + p["b"] * x, np.array([-1.0, 0, 1])
    y, start = np.array([[-1, 0.2, 1], [-2, -0.1, 2], [1, -0.1, -1]]), {"a": 1, "b": 1}
    return jaxqn.curve_fit_batch(model, start, x, y, args=args, shared="a").x["a"][0]


def constrained(mean, *args):
    floor = jaxqn.Constraint(lambda x, *args: x - mean(*args), lower=0)
    return jaxqn.minimize(lambda x, *args: x, 0.0, args, constraints=floor).x


def likelihood(mean, *args):
    terms = lambda p, *args: (p - mean(*args) + np.array([-0.1, 0.1])) ** 2
    return jaxqn.likelihood_fit(terms, 1.0, args, errors="robust").x


def many_starts(mean, *args):
    return jaxqn.minimize(objective(mean), 0.0, args, starts=3).x


OF_RESIDUALS = [residuals, many_unknowns, root, errors_in_x, global_fit]
EVERY_ENTRY_POINT = [*ENTRY_POINTS, watched, limited, fit_batch, profile, stochastic, derivative]
EVERY_ENTRY_POINT += [*OF_RESIDUALS, constrained, likelihood, many_starts]
