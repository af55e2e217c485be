"""Problems on manifolds whose minimum is known from linear algebra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from sklearn.datasets import load_wine

from jaxqn.manifolds import SPD, Grassmann, Manifold, SpecialOrthogonal, Sphere, Stiefel


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    manifold: Manifold
    x0: Any
    minimum: float


def _problem(fun: Callable, manifold: Manifold, minimum: float) -> Problem:
    return Problem(fun, manifold, manifold.random_point(jax.random.key(0)), float(minimum))


def _wine_correlations() -> np.ndarray:
    return np.corrcoef(load_wine().data.T)


def eigenvector() -> Problem:
    A = np.random.default_rng(0).normal(size=(50, 50))
    A = A + A.T
    return _problem(lambda x: x @ A @ x, Sphere(50), np.linalg.eigvalsh(A)[0])


def pca_stiefel() -> Problem:
    """Unequal weights put the components in order."""
    C, weights = _wine_correlations(), np.array([1.0, 2, 3])
    fun = lambda X: -jnp.sum(weights * X * (C @ X))
    return _problem(fun, Stiefel(13, 3), -weights @ np.linalg.eigvalsh(C)[-3:])


def pca_grassmann() -> Problem:
    C = _wine_correlations()
    fun = lambda X: -jnp.sum(X * (C @ X))
    return _problem(fun, Grassmann(13, 3), -np.linalg.eigvalsh(C)[-3:].sum())


def misalignment(R: Any, source: Any, target: Any) -> jax.Array:
    return jnp.mean((source @ R - target) ** 2)


def best_rotation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    U, _, Vt = np.linalg.svd(source.T @ target)
    U[:, -1] *= np.linalg.det(U @ Vt)
    return U @ Vt


def clouds(count: int, n: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of point clouds, the second a noisy rotation of the first."""
    rng = np.random.default_rng(0)
    source = rng.normal(size=(count, 30, n))
    turns = rng.normal(0, 0.5, (count, n, n))
    target = source @ scipy.linalg.expm(turns - turns.mT) + rng.normal(0, 0.1, source.shape)
    return source, target


def procrustes() -> Problem:
    (source,), (target,) = clouds(1, 5)
    fun = lambda R: misalignment(R, source, target)
    return _problem(fun, SpecialOrthogonal(5), fun(best_rotation(source, target)))


def covariance() -> Problem:
    S = _wine_correlations()[:6, :6]
    fun = lambda C: jnp.linalg.slogdet(C)[1] + jnp.trace(jnp.linalg.solve(C, S))
    return _problem(fun, SPD(6), np.linalg.slogdet(S)[1] + 6)


def karcher_mean() -> Problem:
    """Matrices placed in opposite pairs about a centre, which is therefore their mean."""
    rng = np.random.default_rng(0)
    root, logs = np.eye(4) + 0.3 * rng.normal(size=(4, 4)), rng.normal(0, 0.3, (3, 4, 4))
    logs = np.concatenate([logs + logs.mT, -logs - logs.mT])
    whiteners = np.linalg.inv(np.linalg.cholesky(root @ scipy.linalg.expm(logs) @ root.T))
    fun = lambda X: jnp.sum(jnp.log(jnp.linalg.eigvalsh(whiteners @ X @ whiteners.mT)) ** 2)
    return _problem(fun, SPD(4), np.sum(logs**2))


ALL = (eigenvector, pca_stiefel, pca_grassmann, procrustes, covariance, karcher_mean)
