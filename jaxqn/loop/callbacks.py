"""Calling the user's Python function after each iteration."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn.arrays.special import as_numbers, is_key, key_restorer
from jaxqn.arrays.trees import PyTree


class Iterate(NamedTuple):
    """What a callback is shown, as NumPy values. It stops the run by returning True.

    >>> result = jaxqn.minimize(lambda x: x**4, 3.0, callback=lambda now: now.nit >= 1)
    >>> print(result.nit)
    1
    """

    x: PyTree  #: The present point.
    fun: Array  #: The value there.
    jac: PyTree  #: The gradient there, shaped like `x`.
    gradient_norm: Array  #: The largest entry of the projected gradient, in absolute value.
    nit: Array  #: The number of iterations.
    nfev: Array  #: The number of evaluations, each of the value with its gradient.
    aux: PyTree  #: What the function returned beside its value, under `has_aux`.


def ask(callback: Callable[[Iterate], Any], iterate: Iterate) -> bool:
    """Whether the callback wants the run to stop."""
    shown = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.array(leaf), iterate)
    try:
        answer = callback(shown)
    except StopIteration:
        return True
    # Only a truth value counts: `lambda now: log.write(...)` returns a number by accident.
    return np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and bool(answer)


def ask_host(callback: Callable[[Iterate], Any], moved: Array, iterate: Iterate) -> Array:
    """`ask` from inside a compiled program, if the run has `moved`. A batch makes one host call."""
    typed = key_restorer(iterate)

    def ask_each(moved: Any, iterates: Iterate) -> np.ndarray:
        stops, iterates = np.zeros(moved.shape, bool), jax.tree.map(np.asarray, iterates)
        for lane in map(tuple, np.argwhere(np.asarray(moved))):
            stops[lane] = ask(callback, typed(jax.tree.map(operator.itemgetter(lane), iterates)))
        return stops

    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(
        ask_each, answer, moved, as_numbers(iterate), vmap_method="broadcast_all"
    )
