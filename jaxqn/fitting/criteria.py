"""Information criteria, by which fits of different models to the same data are compared."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import where


def akaike(fit: Any) -> Array:
    return _criterion(fit, lambda count: 2)


def bayesian(fit: Any) -> Array:
    return _criterion(fit, lambda count: jnp.log(where(count > 0, count, jnp.nan)))


def _criterion(fit: Any, price: Callable[[Array], Any]) -> Array:
    """`price` is that of a parameter, given the number of observations."""
    misfit, details = jnp.asarray(fit.chi_square), fit.details
    count, parameters = (jnp.asarray(each, misfit.dtype) for each in _counts(fit))
    if fit.loss not in ("likelihood", "poisson"):  # the variance is estimated too
        misfit = count * jnp.log(misfit / count)
    # A row of a global fit has no parameters that are its alone to count.
    is_own = details is None or details.own_dof is None
    return where(fit.success & is_own, misfit + price(count) * parameters, jnp.nan)


def _counts(fit: Any) -> tuple[Any, Any]:
    """Of the observations and the parameters. An older fit has only its `dof` to tell them."""
    if fit.details is not None and fit.details.observations is not None:
        return fit.details.observations, fit.details.parameters
    variances = jnp.diagonal(jnp.asarray(fit.covariance), axis1=-2, axis2=-1)
    determined = jnp.sum((variances > 0) & (variances < jnp.inf), axis=-1)
    return fit.dof + determined, determined + jnp.sum(jnp.isnan(variances), axis=-1)
