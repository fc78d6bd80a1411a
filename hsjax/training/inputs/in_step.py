"""The front end as part of the network's program: waveforms go to the devices, and each transforms its own.

Whole recordings are padded to the power of two that holds the batch's longest, and each such size compiles once.
Prediction batches recordings of similar length.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from hsjax.augment.by_name import MOVES_TIME
from hsjax.compat.former_hooks import arrays_of
from hsjax.data import Task
from hsjax.nn.weights import Weights, assemble, weights_of
from hsjax.signal.numerics import standard_numerics
from hsjax.training.inputs.augmenting import Augmenter
from hsjax.training.inputs.front_ends import transform
from hsjax.training.system import Inputs, System

# Among a batch's inputs, in place of the front end's output.
AUDIO, LENGTH, IS_DISEASED = "raw_audio", "raw_length", "raw_is_diseased"
_PREFIX = "front_end."  # Of the paths of its variables.


class StepFrontEnd:
    """Augments a batch's waveforms and runs the front end on them, under `jit`. Cached inputs pass unchanged."""

    def __init__(self, system: System, tasks: Sequence[Task], mesh: Mesh) -> None:
        self._system, self._mesh, self._augmenter = system, mesh, Augmenter.of(system, tasks)
        self.is_trained = system.front_end.is_trained
        self._layer = nnx.split(nnx.eval_shape(system.front_end.initial_layer)) if self.is_trained else None

    def initial_weights(self) -> Weights:
        """Returns the variables of its layer, if it has one."""
        weights = weights_of(self._system.front_end.initial_layer() or nnx.Module())
        return {kind: {_PREFIX + path: x for path, x in arrays.items()} for kind, arrays in weights.items()}

    def layer(self, weights: Weights) -> Any:
        """Returns its layer with the given weights, or None."""
        named = (item for of_kind in weights.values() for item in of_kind.items())
        arrays = {path.removeprefix(_PREFIX): value for path, value in named if path.startswith(_PREFIX)}
        return self._layer and assemble(*self._layer, arrays)

    def augment(self, keys: PRNGKeyArray, inputs: Inputs) -> Inputs:
        """Changes the waveforms, given a key for each. Arrays per frame follow where they move in time."""
        inputs, names = dict(inputs), self._augmenter.names
        is_diseased = inputs.pop(IS_DISEASED)
        if names:
            frames = {key: inputs[key] for key in self._system.declared().frame_keys if MOVES_TIME in names}
            change = self._on_each_device(lambda _, rows: self._changed(*rows))
            inputs |= change(None, (keys, inputs[AUDIO], inputs[LENGTH], is_diseased, frames))
        return inputs

    def _changed(self, keys: PRNGKeyArray, x: Array, lengths: Array, is_diseased: Array, frames: Inputs) -> Inputs:
        if not frames:
            return {AUDIO: self._augmenter(keys, x, lengths, is_diseased)}
        rows, size = len(x), x.shape[-1]
        clock = jnp.broadcast_to(jnp.arange(size, dtype=x.dtype), (rows, 1, size))
        changed = self._augmenter(keys, jnp.hstack([x.reshape(rows, -1, size), clock]), lengths, is_diseased)
        moved = jax.tree.map(lambda values: jax.vmap(_at_origins)(values, changed[:, -1], lengths), frames)
        return moved | {AUDIO: changed[:, :-1].reshape(x.shape)}

    def __call__(self, weights: Weights, inputs: Inputs) -> Inputs:
        """Replaces the waveforms with the network's inputs."""
        if AUDIO not in inputs:
            return inputs
        return self._on_each_device(functools.partial(_transformed, self._system))(self.layer(weights), inputs)

    def _on_each_device(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """Divides the second argument's rows among the devices. XLA alone would not do that for FFTs and loops."""
        if self._mesh.size == 1:
            return function
        rows = PartitionSpec("data")
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
        )


class WithFrontEnd(nnx.Module):
    """A trained network behind its own trained front end. It takes the waveforms that `Classifier.front_end` gives."""

    def __init__(self, system: System, layer: Any, network: Any) -> None:
        self.system, self.layer, self.network = system, layer, network

    @standard_numerics()
    def __call__(self, **inputs: Any) -> Array:
        return self.network(**arrays_of(self.system).arguments(_transformed(self.system, self.layer, inputs)))


def _at_origins(frames: Array, origins: Array, length: Array) -> Array:
    """Gives each frame the value of the one from which its middle sample came. The padding stays."""
    hop = len(origins) / len(frames)
    middles = ((jnp.arange(len(frames)) + 0.5) * hop).astype(int)
    return frames[((jnp.where(middles < length, origins[middles], middles) + 0.5) / hop).astype(int)]


def _transformed(system: System, layer: Any, inputs: Inputs) -> Inputs:
    rest = dict(inputs)
    return system.select(transform(system.front_end, rest.pop(AUDIO), rest.pop(LENGTH), layer)) | rest
