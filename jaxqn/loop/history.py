"""The record of a run, one entry an iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import blank, put_if
from jaxqn.arrays.trees import PyTree


class History(NamedTuple):
    """Entry k describes iterate k, and entry 0 the start. Past `nit`, floats are NaN and counts 0.

    Under `jax.debug_nans` those floats are 0 too.

    >>> result = jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0, history=True)
    >>> print(result.history.fun[0], result.history.fun[result.nit])
    4.0 0.0
    """

    fun: Array  #: The value.
    gradient_norm: Array  #: The largest entry of the projected gradient, in absolute value.
    step: Array  #: The multiple of the search direction that led here.
    nfev: Array  #: The number of evaluations so far.
    x: PyTree  #: None unless `history="x"`.


def empty(length: int, x: Array, with_x: bool) -> History:
    floats = jnp.full(length, blank(), x.dtype)
    iterates = jnp.full((length, x.size), blank(), x.dtype) if with_x else None
    return History(floats, floats, floats, jnp.zeros(length, jnp.int32), iterates)


def record(history: History, at: Array, entry: History, accepted: Array) -> History:
    row = entry._replace(x=None) if history.x is None else entry
    return put_if(accepted, history, at, lambda: row)
