"""A module's variables as flat dictionaries of arrays, whose keys are the dotted paths that checkpoints store."""

from collections.abc import Mapping, Sequence
from typing import Any

from flax import nnx

# {"params": trained arrays by path, "stats": the other variables by path}.
Weights = dict[str, dict[str, Any]]


def weights_of(model: nnx.Module) -> Weights:
    """Returns every variable's value."""
    weights: Weights = {"params": {}, "stats": {}}
    for path, variable in nnx.to_flat_state(nnx.state(model)):
        weights["params" if isinstance(variable, nnx.Param) else "stats"][_name(path)] = variable.get_value()
    return weights


def assemble(graph: nnx.GraphDef, structure: nnx.State, arrays: Mapping[str, Any]) -> Any:
    """Returns the module that was split into `graph` and `structure`, with the given values."""
    state = nnx.map_state(lambda path, variable: variable.replace(arrays[_name(path)]), structure)
    return nnx.merge(graph, state, copy=True)


def _name(path: Sequence[Any]) -> str:
    return ".".join(map(str, path))
