"""A system's network as pure, compiled functions of flat dictionaries of arrays."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from hsjax.data import Task
from hsjax.nn.weights import Weights, assemble, weights_of
from hsjax.parallel import fetch_behind
from hsjax.training import cpu, mesh
from hsjax.training.examples import Examples
from hsjax.training.system import Inputs, Shapes, System

_LARGE_EXAMPLE = 1 << 16  # Input values.
_FEW_WINDOWS = 8  # One file seldom has more, and should not be padded to a whole pass.


class _Jitted:
    """`jax.jit` for threads: they wait for the first call, rather than each compiling the same program."""

    def __init__(self, function: Callable[..., Any], devices: jax.sharding.Mesh, **options: Any) -> None:
        self.function = jax.jit(function, out_shardings=mesh.replicated(devices), **options)
        self._lock, self._is_warm = threading.Lock(), False

    def __call__(self, *arguments: Any) -> Any:
        if self._is_warm:
            return self.function(*arguments)
        with self._lock:
            result, self._is_warm = self.function(*arguments), True
        return result


class Network:
    """Initialises, updates and applies a network. One instance serves every fold, so each function compiles once."""

    def __init__(self, system: System, tasks: Sequence[Task], shapes: Shapes, devices: mesh.Devices = ()) -> None:
        self.system, self.tasks, self.shapes = system, tuple(tasks), shapes
        self.slices = system.output_slices(tasks)
        devices = devices or mesh.all_devices()
        self.pass_size = mesh.pass_size(system.training, devices)
        self.mesh = mesh.data_mesh(self.pass_size, devices)
        model = nnx.eval_shape(lambda: self._build(jax.random.key(0)))
        self.abstract_weights = weights_of(model)
        model.eval()
        self._inference_graph, self._structure = nnx.split(model)
        model.train()
        if system.training.precision != "float32":
            model.set_attributes(dtype=jnp.dtype(system.training.precision), raise_if_not_found=False)
        self._training_graph = nnx.graphdef(model)

        self._pieces = self._pieces_per_pass(model)

        jit = functools.partial(_Jitted, devices=self.mesh)
        # It runs once per fold, and optimising a random-number kernel for every parameter takes far longer.
        self.initialize = jit(self._initialize, compiler_options={"xla_backend_optimization_level": 0})
        self.update = jit(self._update, donate_argnums=(0, 1), compiler_options=cpu.compiler_options())
        self._probabilities = jit(self._apply, compiler_options=cpu.compiler_options())

    def model(self, weights: Weights, *, training: bool = False) -> Any:
        """Returns the Flax module with the given weights."""
        graph = self._training_graph if training else self._inference_graph
        return assemble(graph, self._structure, weights["params"] | weights["stats"])

    def output_paths(self) -> set[str]:
        """Returns the trained variables whose shape depends on the number of outputs."""
        wider = nnx.eval_shape(lambda: self.system.build_model(self.shapes, self.slices[-1].stop + 1, nnx.Rngs(0)))
        own = self.abstract_weights["params"]
        return {path for path, value in weights_of(wider)["params"].items() if value.shape != own[path].shape}

    def place(self, batch: Any) -> Any:
        """Spreads each pass of a batch from `Examples.epoch` over the devices."""
        return mesh.shard(batch, self.mesh, axis=1)

    def predict(self, weights: Weights, examples: Examples, recordings: Sequence[int] | np.ndarray) -> np.ndarray:
        """Returns a row of probabilities per recording: the mean over its windows."""
        return self.predict_each([weights], examples, recordings)[0]

    def predict_each(
        self, models: Sequence[Weights], examples: Examples, recordings: Sequence[int] | np.ndarray
    ) -> np.ndarray:
        """As `predict` for several models, which share each batch. The first axis is theirs."""
        rows, size = examples.rows(recordings), self.pass_size // self._pieces
        if len(rows) <= _FEW_WINDOWS < size and _FEW_WINDOWS % self.mesh.size == 0:
            size = _FEW_WINDOWS
        models = mesh.replicate(models, self.mesh)
        batches = mesh.own_share(np.resize(rows, (-(-len(rows) // size), size)))
        placed = (mesh.shard(examples.inputs(batch), self.mesh) for batch in batches)
        calls = ([self._probabilities(weights, inputs) for weights in models] for inputs in placed)
        outputs = np.concatenate(list(fetch_behind(calls)), axis=1)[:, : len(rows)]
        starts = np.flatnonzero(np.diff(examples.windows.owners[rows], prepend=-1))
        return np.add.reduceat(outputs.astype(np.float64), starts, axis=1) / np.diff(starts, append=len(rows))[:, None]

    def _pieces_per_pass(self, model: nnx.Module) -> int:
        """A CPU takes large examples two at a time, which keeps them in its cache, unless batch norm couples them."""
        size, values = self.pass_size, sum(math.prod(shape) for shape in self.shapes.values())
        is_one_cpu = [device.platform for device in self.mesh.devices] == ["cpu"]
        is_coupled = bool(nnx.to_flat_state(nnx.state(model, nnx.BatchStat)))
        return size // 2 if is_one_cpu and not is_coupled and values >= _LARGE_EXAMPLE and size % 2 == 0 else 1

    def _build(self, key: PRNGKeyArray) -> nnx.Module:
        return self.system.build_model(self.shapes, self.slices[-1].stop, nnx.Rngs(key))

    def _initialize(self, key: PRNGKeyArray) -> tuple[Weights, optax.OptState]:
        weights = weights_of(self._build(key))
        return weights, self.system.optimizer(0.0).init(weights["params"])

    def _per_task(self, function: Any, values: Array) -> Array:
        return jnp.concatenate([function(values[:, part]) for part in self.slices], axis=1)

    def _apply(self, weights: Weights, inputs: Inputs) -> Array:
        with jax.default_matmul_precision("highest"):  # Accelerators would otherwise round the factors.
            return self._per_task(jax.nn.softmax, self.system.logits(self.model(weights), inputs))

    def _update(
        self,
        weights: Weights,
        optimizer_state: optax.OptState,
        batch: tuple[Inputs, Array],
        loss_weights: Array,
        learning_rate: Array,
        key: PRNGKeyArray,
        step: Array,
    ) -> tuple[Weights, optax.OptState, Array]:
        """Takes one step on a batch shaped `(passes, examples, ...)`, and returns the mean loss too."""
        passes, smoothing = len(batch[1]) * self._pieces, self.system.training.label_smoothing
        augment_key, model_key = jax.random.split(jax.random.fold_in(key, step))
        inputs, targets = self.system.augment(augment_key, *jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), batch))
        targets = self._per_task(lambda t: (1 - smoothing) * t + smoothing * t.mean(axis=1, keepdims=True), targets)
        parts = jax.tree.map(lambda x: x.reshape(passes, -1, *x.shape[1:]), (inputs, targets))

        def loss_of(params: Any, stats: Any, inputs: Inputs, targets: Array, key: PRNGKeyArray) -> tuple[Array, Any]:
            model = self.model({"params": params, "stats": stats}, training=True)
            logits, extra_loss = self.system.training_logits(model, inputs, nnx.Rngs(key))
            log_probabilities = self._per_task(jax.nn.log_softmax, logits.astype(jnp.float32))
            loss = extra_loss - (loss_weights * targets * log_probabilities).sum(axis=1).mean()
            return loss / passes, weights_of(model)["stats"]

        def accumulate(carry: tuple[Any, Any], part: Any) -> tuple[tuple[Any, Any], Array]:
            (loss, stats), gradients = jax.value_and_grad(loss_of, has_aux=True)(weights["params"], carry[1], *part)
            return (optax.tree.add(carry[0], gradients), stats), loss

        start = optax.tree.zeros_like(weights["params"]), weights["stats"]
        # Two pieces at once keep the other cores busy while XLA runs a convolution, which it does on one.
        unroll = 2 if self._pieces % 2 == 0 else 1
        keys = jax.random.split(model_key, passes)
        (gradients, stats), losses = jax.lax.scan(accumulate, start, (*parts, keys), unroll=unroll)
        updates, optimizer_state = self.system.optimizer(learning_rate).update(
            gradients, optimizer_state, weights["params"]
        )
        return (
            {"params": optax.apply_updates(weights["params"], updates), "stats": stats},
            optimizer_state,
            losses.sum(),
        )
