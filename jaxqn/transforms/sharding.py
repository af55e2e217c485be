"""Running on arrays whose sharding is part of their type, as on a mesh from `jax.make_mesh`.

Such types would have to be spelt out for every product in the solver. Instead the compiler is
put in charge for the length of the call, and the outputs get their types back afterwards.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxqn.arrays import meshes
from jaxqn.arrays.trees import PyTree, T

Arguments = ParamSpec("Arguments")


def on_any_mesh(
    variables: str | None = None, like: Callable[[dict[str, Any]], PyTree] | None = None
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """Let an entry point take explicitly sharded arguments, or run under `jax.set_mesh`.

    Args:
        variables: The argument whose flat vector is split like its leaves.
        like: From the arguments by name, a tree with the types of the outputs. A state must keep
            its types, to go round the user's loop.
    """

    def decorate(entry: Callable[Arguments, T]) -> Callable[Arguments, T]:
        @functools.wraps(entry)
        def call(*args: Arguments.args, **options: Arguments.kwargs) -> T:
            typed = list(filter(meshes.explicit_mesh, jax.tree.leaves((args, options))))
            mesh = meshes.explicit_mesh(typed[0]) if typed else jax.sharding.get_abstract_mesh()
            if not mesh.explicit_axes:
                return entry(*args, **options)
            named = inspect.signature(entry).bind(*args, **options).arguments
            spec_of = _by_length(mesh, typed, named.get(variables or ""))
            with meshes.automatic(mesh):
                args, options = meshes.adopted((args, options))
                outputs = entry(*args, **options)
            leaves, structure = jax.tree.flatten(outputs)
            specs = map(_spec, jax.tree.leaves(like(named))) if like else map(spec_of, leaves)
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.tree.unflatten(structure, map(jax.sharding.reshard, leaves, specs))

        return call

    return decorate


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec if meshes.explicit_mesh(leaf) else PartitionSpec()


def _by_length(mesh: Any, typed: list[Any], variables: PyTree) -> Callable[[Any], PartitionSpec]:
    """The rule that an output's axis is split like an input's of its length."""
    splits: dict[int, Any] = {}
    for leaf in typed:
        pairs = zip(leaf.shape, _spec(leaf), strict=False)
        splits |= {length: axes for length, axes in pairs if axes is not None}
    leaves = jax.tree.leaves(variables)
    flat_size = sum(np.size(leaf) * (1 + np.iscomplexobj(leaf)) for leaf in leaves)
    if flat_size % mesh.size == 0 and any(any(_spec(leaf)) for leaf in leaves):
        splits.setdefault(flat_size, mesh.explicit_axes)

    def spec_of(leaf: Any) -> PartitionSpec:
        spec: list[Any] = [None] * leaf.ndim
        # Each axis of the mesh can serve once, so only the longest known axis is split.
        if known := [k for k, length in enumerate(leaf.shape) if length in splits]:
            longest = max(known, key=lambda k: leaf.shape[k])
            spec[longest] = splits[leaf.shape[longest]]
        return PartitionSpec(*spec)

    return spec_of
