"""Running an array function on a mesh whose axes are `Explicit`.

There, JAX wants to be told the sharding of every gather and reshape. A function's batch keeps its own, and XLA may
choose the rest.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from hsjax.signal.plain_calls import is_plain_call


def find_explicit(arguments: Any) -> jax.Array | None:
    """Returns the array with the most axes among those on such a mesh, if there is one."""
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    return max((x for x in arrays if jax.typeof(x).sharding.mesh.explicit_axes), key=lambda x: x.ndim, default=None)


def call_with_auto_axes(function: Callable[..., Any], arguments: Any, x: jax.Array, batch_axes: int) -> Any:
    """Returns `function(arguments)`, with the first `batch_axes` axes of each result sharded as those of `x` are."""
    leaves, tree = jax.tree.flatten(arguments)
    arrays = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def of_arrays(arrays: dict[int, Any]) -> Any:
        return function(jax.tree.unflatten(tree, [arrays.get(at, leaf) for at, leaf in enumerate(leaves)]))

    sharding = jax.typeof(x).sharding
    run = jax.sharding.auto_axes(
        of_arrays, axes=sharding.mesh.explicit_axes, out_sharding=PartitionSpec(*tuple(sharding.spec)[:batch_axes])
    )
    with _mesh_of(x):
        return run(arrays)


def _mesh_of(x: jax.Array) -> contextlib.AbstractContextManager[Any]:
    if not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if is_plain_call() and isinstance(mesh := getattr(x.sharding, "mesh", None), Mesh):
        return jax.set_mesh(mesh)
    return jax.sharding.use_abstract_mesh(jax.typeof(x).sharding.mesh)
