"""Quantities that follow from a fit, with their errors by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import where
from jaxqn.arrays.trees import PyTree
from jaxqn.data.layout import Layout
from jaxqn.execution.blocks import in_blocks
from jaxqn.execution.contexts import in_any_context
from jaxqn.fitting import models
from jaxqn.inference.error_bars import Doubt
from jaxqn.inference.factors import Factors
from jaxqn.problem.jacobians import patched
from jaxqn.tracing.programs import Traced


@in_any_context()
def of_fit(
    fit: Any, function: Callable, name: str, xdata: PyTree = None, args: Any = ()
) -> tuple[PyTree, PyTree]:
    """The values of `function(p, xdata, *args)`, and their standard errors."""
    layout = fit.result.state.solver.layout
    program, form = models.of_quantities(function, layout, xdata, args, name)
    given = fit.x, fit.success, _known(fit)
    return program.jit(_propagated, layout, form, np.ndim(fit.success))(*given)


def _known(fit: Any) -> tuple | None:
    """The `Factors` and the doubts, or else what there is in their place."""
    if (details := fit.details) is not None and details.factor is not None:
        return Factors(details.factor, details.null), details.doubts
    return None if fit.covariance is None else (fit.standard_errors, fit.correlation)


def _propagated(program: Traced, layout: Layout, form: Layout, batch_dims: int, *fit: Any) -> tuple:
    def one(given: tuple) -> tuple[Array, Array]:
        program, p, success, known = given
        values, rows = patched(program, x := layout.flatten(p))
        if known is None:
            return values, jnp.full_like(values, jnp.nan)
        factors, doubts = known if isinstance(known[0], Factors) else _recovered(layout, *known)
        errors = _errors(factors, doubts, rows.T.astype(x.dtype)).astype(values.dtype)
        return values, where(success & jnp.isfinite(values), errors, jnp.nan)

    each = lambda *fit: in_blocks(one, wide=True)((program, *fit))
    for _ in range(batch_dims):
        each = jax.vmap(each)
    return tuple(map(form.unflatten, each(*fit)))


def _errors(factors: Factors, doubts: Array, jacobian: Array) -> Array:
    """Like those of the parameters, they are conditional on any that are on a bound."""
    found = factors.mapped(jacobian)
    reads = lambda marked: jnp.any((jacobian != 0) & marked[None], axis=1)
    open_ = found.undetermined | reads((doubts == Doubt.NO_EFFECT) | (doubts == Doubt.NO_FREEDOM))
    unknown = reads(doubts > Doubt.ON_BOUND) | reads(doubts == Doubt.ON_BOUND) & (found.errors == 0)
    return where(open_, jnp.inf, where(unknown, jnp.nan, found.errors))


def _recovered(layout: Layout, errors: PyTree, correlation: Array) -> tuple[Factors, Array]:
    """For a fit that was stored before fits had factors. What it left open stays so."""
    errors = layout.flatten(errors)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(correlation))
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    doubts = where(jnp.isinf(errors), Doubt.NO_EFFECT, where(errors >= 0, 0, Doubt.ON_BOUND))
    return Factors(root, 0 * root).scaled(where(jnp.isfinite(errors), errors, 0)), doubts
