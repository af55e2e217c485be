"""Problems with known answers, shared between tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from bench.workloads import rosenbrock as rosenbrock
from jaxqn.solve import methods

VALLEY_START = np.array([-1.2, 1.0])

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def bowl(x, centre):
    """Smooth, convex and not quadratic, with its minimum at `centre`."""
    return jnp.sum(jnp.cosh(x - centre)) + 0.1 * jnp.sum(x - centre) ** 2


def quadratic(x, Q, b):
    return 0.5 * x @ Q @ x - b @ x


def random_quadratic(n, seed=0, condition=30.0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q = basis * np.geomspace(1, condition, n) @ basis.T
    return (Q + Q.T) / 2, rng.normal(size=n)


def gaussian_process(logs, inputs, y, jitter):
    """Minus the log likelihood, given the logs of the variance and of each length scale."""
    distances = jnp.sum(((inputs[:, None] - inputs) * jnp.exp(-logs[1:])) ** 2, axis=-1)
    root = jnp.linalg.cholesky(jnp.exp(logs[0] - distances / 2) + jitter * jnp.eye(len(y)))
    white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(root.diagonal()))


def iterates(result):
    """The recorded iterates of a run with history="x"."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: int(result.nit) + 1], result.history.x)


# The conformance and export tests run over this list: a new method needs only its name in NAMES.
METHODS = [
    *(kind() for kind in methods.NAMES.values()),
    jaxqn.BFGS("direct"),
    jaxqn.LBFGS(form="two-loop"),
    jaxqn.OWLQN(0.0),
]


def label(method):
    options = (type(method.search).__name__, getattr(method, "form", None), method.safeguard)
    return "-".join([type(method).__name__, *filter(None, options)])
