"""Where each data set of a fit lies in its one real vector of residuals."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import where


@dataclasses.dataclass(frozen=True)
class DataSet:
    name: Hashable  # None for the only one of a fit
    shape: tuple[int, ...]
    parts: int  # 2 if it is complex, and else 1

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.parts


DataSets = tuple[DataSet, ...]


def split(sets: DataSets, vector: Array) -> list[Array]:
    return jnp.split(vector, np.cumsum([each.size for each in sets[:-1]], dtype=int))


def joined(sets: DataSets, arrays: list[Array]) -> Array:
    """One vector, of real arrays whose entries stand for both parts of a complex observation."""
    pairs = zip(sets, arrays, strict=True)
    return jnp.concatenate([jnp.tile(array.ravel(), each.parts) for each, array in pairs])


def by_name(sets: DataSets, values: Iterable[Any]) -> Any:
    """A dict with one value for each set, or the value alone if the set has no name."""
    named = {each.name: value for each, value in zip(sets, values, strict=True)}
    return named.get(None, named)


def place(sets: DataSets, index: Array) -> Any:
    """`by_name`, the place in each set of the residual with that index, or -1 on every axis."""
    places = []
    for each in sets:
        within = jnp.unravel_index(index % math.prod(each.shape), each.shape)
        places.append(where((index < 0) | (index >= each.size), -1, jnp.array(within, jnp.int32)))
        index -= each.size
    return by_name(sets, places)
