"""Moving between a mesh with explicit axes, and the same mesh with automatic axes.

On the first, an array's sharding is part of its type. On the second the compiler chooses it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental import multihost_utils
from jax.sharding import AxisType, PartitionSpec

from jaxqn.arrays.trees import PyTree, T, is_traced
from jaxqn.compat.values import mesh_of

# The user's explicit mesh, while the automatic one is in force.
_set_aside: contextvars.ContextVar[Any] = contextvars.ContextVar("set_aside", default=None)


def explicit_mesh(leaf: Any) -> Any:
    """The mesh in an array's type, or None if its sharding is no part of that."""
    mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None
    return mesh if mesh is not None and mesh.explicit_axes else None


@contextlib.contextmanager
def automatic(mesh: Any) -> Iterator[None]:
    same_devices = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    token = _set_aside.set(mesh)
    try:
        with jax.sharding.use_abstract_mesh(same_devices):
            yield
    finally:
        _set_aside.reset(token)


def adopted(tree: PyTree) -> PyTree:
    """Its arrays, typed for the mesh in force. On the automatic mesh, that moves no data."""
    here = jax.sharding.get_abstract_mesh()

    def adopt(leaf: Any) -> Any:
        mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else here
        return leaf if mesh.empty or mesh == here else jax.sharding.reshard(leaf, PartitionSpec())

    return jax.tree.map(adopt, tree)


def placed(leaf: Any, spec: PartitionSpec) -> Any:
    """Typed for the mesh in force, unless it is on no mesh and need not be split."""
    free = jax.typeof(leaf).sharding.mesh.empty and not any(spec)
    return leaf if free else jax.sharding.reshard(leaf, spec)


def is_global(tree: PyTree) -> bool:
    """Whether some array in it lies partly with other processes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and not all(array.is_fully_addressable for array in arrays)


def gathered(tree: T) -> T:
    """With its global arrays whole, in NumPy. Every process that has a part must call this."""
    whole = lambda leaf: multihost_utils.process_allgather(leaf, tiled=True)
    return jax.tree.map(lambda leaf: whole(leaf) if is_global(leaf) else leaf, tree)


def on_either(function: Callable[[T], PyTree], inputs: T) -> PyTree:
    """`function(inputs)`, on the user's own mesh if it closes over an array typed for that."""
    try:
        return function(inputs)
    except ValueError:
        if (mesh := _set_aside.get()) is None:
            raise
    with jax.sharding.use_abstract_mesh(mesh):
        outputs = function(adopted(inputs))
    return adopted(outputs)


def with_types(types: list[Any], function: Callable[[list], list], inputs: list) -> list:
    """`function(inputs)`, for one that was traced on inputs of these types."""
    meshes = map(mesh_of, types)
    mesh = next((mesh for mesh in meshes if mesh is not None and mesh.explicit_axes), None)
    here = jax.sharding.get_abstract_mesh()
    if mesh is None or here.empty or here == mesh:
        return function(inputs)
    # An input that is on no mesh is put on this one, so that its cotangent comes back to it.
    is_variable = lambda leaf: is_traced(leaf) and jax.typeof(leaf).sharding.mesh.empty
    inputs = [jax.sharding.reshard(a, PartitionSpec()) if is_variable(a) else a for a in inputs]
    with jax.sharding.use_abstract_mesh(mesh):
        outputs = function(
            [placed(leaf, like.sharding.spec) for leaf, like in zip(inputs, types, strict=True)]
        )
    return adopted(outputs)
