"""Running on arrays whose sharding is part of their type, as on a mesh from `jax.make_mesh`.

Such types would have to be spelt out for every product in the solver. Instead the compiler is
put in charge for the length of the call, and the outputs get their types back afterwards.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec

from jaxqn.arrays.trees import PyTree


def is_explicit(inputs: PyTree) -> bool:
    ambient = jax.sharding.get_abstract_mesh().explicit_axes
    return bool(ambient) or any(map(_mesh_of, jax.tree.leaves(inputs)))


def _mesh_of(leaf: Any) -> Any:
    mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None
    return mesh if mesh is not None and mesh.explicit_axes else None


def automatically(call: Callable[..., PyTree], *inputs: PyTree, flat_size: int = 0) -> PyTree:
    """`call(*inputs)`. An output's axis is split like an input's of its length, or `flat_size`."""
    typed = [leaf for leaf in jax.tree.leaves(inputs) if _mesh_of(leaf)]
    mesh = _mesh_of(typed[0]) if typed else jax.sharding.get_abstract_mesh()
    splits: dict[int, Any] = {}
    for leaf in typed:
        pairs = zip(leaf.shape, jax.typeof(leaf).sharding.spec, strict=False)
        splits |= {length: axes for length, axes in pairs if axes is not None}
    if flat_size and flat_size % mesh.size == 0 and typed and any(jax.typeof(typed[0]).sharding.spec):
        splits.setdefault(flat_size, mesh.axis_names)

    def retyped(leaf: jax.Array) -> jax.Array:
        spec: list[Any] = [None] * leaf.ndim
        # Each axis of the mesh can serve once, so only the longest known axis is split.
        if known := [k for k, length in enumerate(leaf.shape) if length in splits]:
            longest = max(known, key=lambda k: leaf.shape[k])
            spec[longest] = splits[leaf.shape[longest]]
        return jax.sharding.reshard(leaf, PartitionSpec(*spec))

    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        untyped = lambda leaf: (
            jax.sharding.reshard(leaf, PartitionSpec()) if _mesh_of(leaf) else leaf
        )
        outputs = call(*jax.tree.map(untyped, inputs))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(retyped, outputs)
