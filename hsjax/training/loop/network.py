"""A system's network as pure, compiled functions of flat dictionaries of arrays."""

import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from hsjax.compat.former_hooks import arrays_of, objective_of
from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.nn.weights import Weights, assemble, weights_of
from hsjax.parallel import fetch_behind
from hsjax.training.devices import cpu, mesh
from hsjax.training.inputs import covariates, in_step, scales
from hsjax.training.inputs.covariates import Covariate
from hsjax.training.inputs.examples import Examples
from hsjax.training.objectives import Batch, Objective, slices_of
from hsjax.training.system import Inputs, Shapes, System

_LARGE_EXAMPLE = 1 << 16  # Input values.
_FEW_WINDOWS = 8  # One file seldom has more, and should not be padded to a whole pass.
_OWN_COLUMNS = {"loss", "score", "auroc"}  # Of the history, after `train_` or `validation_`.


class _Jitted:
    """Wraps `jax.jit` so that only one thread compiles each shape of batch, while the others wait."""

    def __init__(self, function: Callable[..., Any], batch_at: int, devices: jax.sharding.Mesh, **options: Any) -> None:
        self.function = jax.jit(function, out_shardings=mesh.replicated(devices), **options)
        self._batch_at, self._lock, self._compiled = batch_at, threading.Lock(), set[object]()

    def __call__(self, *arguments: Any) -> Any:
        shapes = tuple(x.shape for x in jax.tree.leaves(arguments[self._batch_at]))
        if shapes in self._compiled:
            return self.function(*arguments)
        with self._lock:
            result = self.function(*arguments)
            self._compiled.add(shapes)
        return result


class Network:
    """Initialises, updates and applies a network. One instance serves every fold, so that they share its programs."""

    def __init__(
        self,
        system: System,
        tasks: Sequence[Task],
        shapes: Shapes,
        devices: mesh.Devices = (),
        columns: Sequence[Covariate] = (),
    ) -> None:
        self.system, self.tasks, self.shapes, self.covariates = system, tuple(tasks), shapes, tuple(columns)
        self.objectives: list[Objective] = [objective_of(system, task) for task in tasks]
        self.slices, self.n_outputs = slices_of(self.objectives), sum(o.size for o in self.objectives)
        self._numeric = np.array([s.start for t, s in zip(tasks, self.slices, strict=True) if t.is_numeric], int)
        devices = devices or mesh.all_devices()
        self.pass_size = mesh.pass_size(system.training, devices)
        self.mesh = mesh.data_mesh(self.pass_size, devices)
        self.front_end = in_step.StepFrontEnd(system, tasks, self.mesh)
        model = nnx.eval_shape(lambda: self._build(jax.random.key(0)))
        added = jax.eval_shape(self._added_weights)
        self.abstract_weights = _joined(weights_of(model), added, jax.eval_shape(self.front_end.initial_weights))
        model.eval()
        self._inference_graph, self._structure = nnx.split(model)
        model.train()
        if system.training.precision != "float32":
            model.set_attributes(dtype=jnp.dtype(system.training.precision), raise_if_not_found=False)
        self._training_graph = nnx.graphdef(model)

        self._pieces = self._pieces_per_pass(model)

        jit = functools.partial(_Jitted, devices=self.mesh)
        # It runs once per fold, and optimising a random-number kernel for every parameter takes far longer.
        self.initialize = jit(self._initialize, batch_at=0, compiler_options={"xla_backend_optimization_level": 0})
        self.update = jit(self._update, batch_at=2, donate_argnums=(0, 1), compiler_options=cpu.compiler_options())
        self._probabilities = jit(self._apply, batch_at=1, compiler_options=cpu.compiler_options())
        self._validation_terms = jit(self._validate, batch_at=1, compiler_options=cpu.compiler_options())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the constructor's arguments alone, since compiled programs and devices cannot be pickled."""
        return Network, (self.system, self.tasks, self.shapes, (), self.covariates)

    def model(self, weights: Weights, *, training: bool = False) -> Any:
        """Returns the system's Flax module with the given weights. It lacks covariates and any trained front end."""
        graph = self._training_graph if training else self._inference_graph
        return assemble(graph, self._structure, weights["params"] | weights["stats"])

    def output_paths(self) -> set[str]:
        """Returns the trained variables whose shape depends on the number of outputs."""
        wider = nnx.eval_shape(lambda: self.system.build_model(self.shapes, self.n_outputs + 1, nnx.Rngs(0)))
        params = self.abstract_weights["params"]
        return {path for path, value in weights_of(wider)["params"].items() if value.shape != params[path].shape}

    def measure_scales(self, examples: Examples, recordings: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the statistics of any regression targets and covariates, over the given training recordings."""
        values = {scales.TARGETS: examples.targets[:, self._numeric], scales.COVARIATES: examples.covariates}
        measured = (scales.measure(name, x[recordings]) for name, x in values.items() if x.shape[1])
        return {path: value for statistics in measured for path, value in statistics.items()}

    def scale(self, stats: Any, targets: Any, values: Any) -> Array:
        """Joins the targets, standardised for a regression, with each regression's mask and the scaled covariates."""
        targets, further = jnp.asarray(targets), []
        if len(self._numeric):
            further.append(1.0 - jnp.isnan(targets[:, self._numeric]))
            scaled = scales.standardize(scales.TARGETS, targets[:, self._numeric], stats)
            targets = targets.at[:, self._numeric].set(scaled)
        if self.covariates:
            further.append(scales.standardize(scales.COVARIATES, values, stats))
        return jnp.hstack([targets, *further])

    def unpack(self, joined: Any, loss_weights: Any) -> tuple[Array, Array, Array]:
        """Splits what `scale` joined, after any mixing, into the targets, their weights and the covariates."""
        size = self.n_outputs
        targets, known, values = jnp.split(joined, [size, size + len(self._numeric)], axis=1)
        weights = jnp.broadcast_to(loss_weights, targets.shape)
        if len(self._numeric):  # An example that is mixed with an unlabelled one keeps its value, and weighs less.
            targets = targets.at[:, self._numeric].divide(jnp.maximum(known, 1e-12))
            weights = weights.at[:, self._numeric].multiply(known)
        pairs = zip(self.objectives, self.slices, strict=True)
        smoothed = [objective.smooth(targets[:, part]) for objective, part in pairs]
        return jnp.hstack(smoothed or [targets]), weights, values

    def activate(self, stats: Any, logits: Any) -> Array:
        """Turns logits into each task's probabilities, or its value in its own unit."""
        pairs = zip(self.objectives, self.slices, strict=True)
        outputs = jnp.concatenate([objective.activate(logits[..., part]) for objective, part in pairs], axis=-1)
        if len(self._numeric):
            restored = scales.restore(scales.TARGETS, outputs[:, self._numeric], stats)
            outputs = outputs.at[:, self._numeric].set(restored)
        return outputs

    def mean_loss(self, stats: Any, outputs: np.ndarray, targets: np.ndarray, loss_weights: np.ndarray) -> float:
        """Computes the tasks' default loss from what `predict` returned."""
        terms = -targets * np.log(np.maximum(outputs, 1e-12))
        if len(self._numeric):
            deviation = np.asarray(stats[scales.paths(scales.TARGETS)[1]])
            errors = (outputs - targets)[:, self._numeric] / deviation
            terms[:, self._numeric] = np.where(np.isnan(targets[:, self._numeric]), 0, errors**2 / 2)
        return float((loss_weights * terms).sum(axis=1).mean())

    def place(self, batch: Any) -> Any:
        """Spreads each pass of a batch from `Examples.epoch` over the devices."""
        return mesh.shard(batch, self.mesh, axis=1)

    def predict(self, weights: Weights, examples: Examples, recordings: Sequence[int] | np.ndarray) -> np.ndarray:
        """Returns a row per recording of probabilities and regressions' values: the mean over its windows."""
        return self.predict_each([weights], examples, recordings)[0]

    def predict_each(
        self, models: Sequence[Weights], examples: Examples, recordings: Sequence[int] | np.ndarray
    ) -> np.ndarray:
        """As `predict` for several models, which share each batch. The first axis is theirs."""
        outputs = self.predict_windows(models, examples, rows := examples.rows(recordings))
        starts = np.flatnonzero(np.diff(examples.windows.owners[rows], prepend=-1))
        return np.add.reduceat(outputs.astype(np.float64), starts, axis=1) / np.diff(starts, append=len(rows))[:, None]

    def predict_windows(self, models: Sequence[Weights], examples: Examples, rows: np.ndarray) -> np.ndarray:
        """Returns each model's outputs for the given windows."""
        size = self.pass_size // self._pieces
        if len(rows) <= _FEW_WINDOWS < size and _FEW_WINDOWS % self.mesh.size == 0:
            size = _FEW_WINDOWS
        models = mesh.replicate(models, self.mesh)
        order = examples.prediction_order(rows)
        batches = np.resize(rows[order], (-(-len(rows) // size), size))
        placed = (mesh.shard(examples.inputs(batch), self.mesh) for batch in batches)
        calls = ([self._probabilities(weights, inputs) for weights in models] for inputs in placed)
        return np.concatenate(list(fetch_behind(calls)), axis=1)[:, np.argsort(order)]

    def validation_losses(
        self, weights: Weights, examples: Examples, recordings: np.ndarray, loss_weights: np.ndarray, key: PRNGKeyArray
    ) -> dict[str, float]:
        """Averages the system's own validation loss and its terms over all windows. The first fill the last batch."""
        rows, size = examples.rows(recordings), self.pass_size // self._pieces
        weights, batches = mesh.replicate(weights, self.mesh), np.resize(rows, (-(-len(rows) // size), size))
        calls = (
            self._validation_terms(weights, mesh.shard(examples.labelled(batch), self.mesh), loss_weights, key, number)
            for number, batch in enumerate(batches)
        )
        return mean_terms(list(fetch_behind(calls)))

    def _pieces_per_pass(self, model: nnx.Module) -> int:
        """Returns the number of pieces into which each pass is cut.

        A CPU takes large examples two at a time, which keeps them in its cache, unless batch norm couples them.
        """
        size, values = self.pass_size, sum(math.prod(shape) for shape in self.shapes.values())
        is_one_cpu = [device.platform for device in self.mesh.devices] == ["cpu"]
        is_coupled = bool(nnx.to_flat_state(nnx.state(model, nnx.BatchStat)))
        return size // 2 if is_one_cpu and not is_coupled and values >= _LARGE_EXAMPLE and size % 2 == 0 else 1

    def _build(self, key: PRNGKeyArray) -> nnx.Module:
        return self.system.build_model(self.shapes, self.n_outputs, nnx.Rngs(key))

    def _added_weights(self) -> Weights:
        """Returns the variables that the tasks and the covariates need, beside the module's."""
        sizes = {scales.TARGETS: len(self._numeric), scales.COVARIATES: sum(c.size for c in self.covariates)}
        stats = {path: jnp.ones(size) for name, size in sizes.items() if size for path in scales.paths(name)}
        shape = sizes[scales.COVARIATES], self.n_outputs
        return {"params": {covariates.WEIGHTS: jnp.zeros(shape)} if self.covariates else {}, "stats": stats}

    def _initialize(self, key: PRNGKeyArray) -> tuple[Weights, optax.OptState]:
        weights = _joined(weights_of(self._build(key)), self._added_weights(), self.front_end.initial_weights())
        return weights, self.system.optimizer(0.0).init(weights["params"])

    def _split_covariates(self, inputs: Inputs) -> tuple[Inputs, Array | None]:
        rest = dict(inputs)
        return rest, rest.pop(covariates.KEY) if self.covariates else None

    def _apply(self, weights: Weights, inputs: Inputs) -> Array:
        with jax.default_matmul_precision("highest"):  # Accelerators would otherwise round the factors.
            inputs, values = self._split_covariates(self.front_end(weights, inputs))
            logits = self.system.logits(self.model(weights), inputs)
            if self.covariates:
                scaled = scales.standardize(scales.COVARIATES, values, weights["stats"])
                logits += scaled @ weights["params"][covariates.WEIGHTS]
        return self.activate(weights["stats"], logits)

    def _validate(
        self, weights: Weights, batch: tuple[Inputs, Array], loss_weights: Array, key: PRNGKeyArray, number: Array
    ) -> dict[str, Array]:
        inputs, values = self._split_covariates(self.front_end(weights, batch[0]))
        part = inputs, *self.unpack(self.scale(weights["stats"], batch[1], values), loss_weights)
        loss, (terms, _) = self._loss(weights, part, jax.random.fold_in(key, number), training=False)
        return {"loss": loss, **terms}

    def _loss(self, weights: Weights, part: Any, key: PRNGKeyArray, *, training: bool = True) -> tuple[Array, Any]:
        """Returns the system's loss, then its terms and the statistics as the pass left them."""
        inputs, targets, target_weights, values = part
        batch = Batch(inputs, targets, target_weights, self.objectives, arrays_of(self.system).arguments)
        model = seen = self.model(weights, training=training)
        if self.covariates:
            seen = covariates.Shifted(model, values @ weights["params"][covariates.WEIGHTS])
        result = (self.system.loss if training else self.system.validation_loss)(seen, batch, nnx.Rngs(key))
        loss, terms = result if isinstance(result, tuple) else (result, {})
        if not isinstance(terms, Mapping) or not _OWN_COLUMNS.isdisjoint(terms):
            raise InputError(
                f"{self.system.name}: give its loss's terms as a dict, with none of {sorted(_OWN_COLUMNS)}"
            )
        for name, term in {"loss": loss, **terms}.items():
            if jnp.shape(term):
                raise InputError(f"{self.system.name}: its {name} must be one number, got shape {jnp.shape(term)}")
        if self.covariates and not seen.was_called:
            raise InputError(f"{self.system.name}: to use covariates, its loss must get its logits from model(...)")
        return loss, (dict(terms), weights["stats"] | weights_of(model)["stats"])

    def _from_waveforms(self, weights: Weights, key: PRNGKeyArray, inputs: Inputs) -> Inputs:
        """Augments the waveforms and runs a fixed front end, one pass at a time. Neither needs a gradient."""

        def one_pass(part: tuple[PRNGKeyArray, Inputs]) -> Inputs:
            changed = self.front_end.augment(*part)
            return changed if self.front_end.is_trained else self.front_end(weights, changed)

        return jax.lax.map(one_pass, (jax.random.split(key, inputs[in_step.LENGTH].shape), inputs))

    def _update(
        self,
        weights: Weights,
        optimizer_state: optax.OptState,
        batch: tuple[Inputs, Array],
        loss_weights: Array,
        learning_rate: Array,
        key: PRNGKeyArray,
        step: Array,
    ) -> tuple[Weights, optax.OptState, Array | dict[str, Array]]:
        """Takes one step on a batch shaped `(passes, examples, ...)`. Also returns the mean loss, with any terms."""
        passes = len(batch[1]) * self._pieces
        augment_key, model_key = jax.random.split(jax.random.fold_in(key, step))
        if in_step.AUDIO in batch[0]:
            batch = self._from_waveforms(weights, jax.random.fold_in(augment_key, 2**16), batch[0]), batch[1]

        def augmented(key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Any, ...]:
            inputs, values = self._split_covariates(inputs)
            inputs, joined = self.system.augment(key, inputs, self.scale(weights["stats"], targets, values))
            return mesh.keep_sharded((inputs, *self.unpack(joined, loss_weights)), self.mesh)

        examples = mesh.keep_sharded(jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), batch), self.mesh)
        examples = examples if self.front_end.is_trained else augmented(augment_key, *examples)
        parts = jax.tree.map(lambda x: x.reshape(passes, len(x) // passes, *x.shape[1:]), examples)
        parts = mesh.keep_sharded(parts, self.mesh, axis=1)

        def loss_of(params: Any, stats: Any, part: Any, key: PRNGKeyArray) -> tuple[Array, Any]:
            variables = {"params": params, "stats": stats}
            if self.front_end.is_trained:  # Its gradient passes through the system's augmentation.
                part = augmented(jax.random.fold_in(key, 2**16), self.front_end(variables, part[0]), part[1])
            loss, rest = self._loss(variables, part, key)
            return loss / passes, rest

        def accumulate(carry: tuple[Any, Any], part: Any) -> tuple[tuple[Any, Any], Any]:
            with_gradients = jax.value_and_grad(loss_of, has_aux=True)
            (loss, (terms, stats)), gradients = with_gradients(weights["params"], carry[1], *part)
            return (optax.tree.add(carry[0], gradients), stats), (loss, terms)

        start = optax.tree.zeros_like(weights["params"]), weights["stats"]
        # Two pieces at once keep the other cores busy while XLA runs a convolution, which it does on one.
        unroll = 2 if self._pieces % 2 == 0 else 1
        keys = jax.random.split(model_key, passes)
        (gradients, stats), (losses, terms) = jax.lax.scan(accumulate, start, (parts, keys), unroll=unroll)
        updates, optimizer_state = self.system.optimizer(learning_rate).update(
            gradients, optimizer_state, weights["params"]
        )
        return (
            {"params": optax.apply_updates(weights["params"], updates), "stats": stats},
            optimizer_state,
            {"loss": losses.sum(), **jax.tree.map(jnp.mean, terms)} if terms else losses.sum(),
        )


def mean_terms(steps: Sequence[Any]) -> dict[str, float]:
    """Averages the losses of several batches, each a number or a dict of terms. The whole loss comes first."""
    rows = [step if isinstance(step, dict) else {"loss": step} for step in steps]
    return {name: float(np.mean([float(row[name]) for row in rows])) for name in ["loss", *rows[0]]}


def _joined(*parts: Weights) -> Weights:
    return {kind: {path: value for part in parts for path, value in part[kind].items()} for kind in parts[0]}
