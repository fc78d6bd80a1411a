"""What is compared with the CPU. The same code runs in two processes, and each computes on its own default device."""

import functools
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import array_functions
import jax
import jax.numpy as jnp
import networks
import numpy as np
import optax
import steps
from flax import nnx
from measuring import MACHINE_HEADER, RATE, describe_machine

import hsjax
from accelerator_parts.comparing import Outputs, as_outputs, describe
from accelerator_parts.inputs import QUICK_SYSTEM, TRANSFORMS, recordings
from hsjax import data, systems
from hsjax.parallel import count_cores
from hsjax.training.devices import mesh
from hsjax.training.inputs.front_ends import compute_windows

# Factors rounded to TF32 are off by about 3e-4, and rounding in float32 by about 1e-6. A step's gradient moves
# by far more if rounding carries one unit across a ReLU's threshold.
_EXACT, _NETWORK, _LOOSE = 1e-4, 1e-3, 2e-2
_LOOSER = dict.fromkeys(("gadf", "gasf"), TRANSFORMS["gadf"].tolerance)
_SLOW_TO_COMPILE = "extract", "restage", "segment"
_EXAMPLES, _MOST_THREADS = 4, 8


class Check(NamedTuple):
    kind: str
    name: str
    tolerance: float
    compute: Callable[[], Any]
    is_quick: bool = True


def machine() -> dict[str, Any]:
    """Names the device, the host and the software."""
    devices = jax.local_devices()
    facts = {"platform": jax.default_backend(), "device": devices[0].device_kind, "devices": len(devices)}
    return facts | {k.lower(): v for k, v in zip(MACHINE_HEADER, describe_machine(), strict=True) if k != "Accelerator"}


def compute(quick: bool, only: Collection[str]) -> Iterator[Any]:
    """Yields `machine()`, and then in a fixed order each check's kind, name, tolerance, outputs and any error."""
    yield machine()
    chosen = [check for check in checks() if (check.name in only if only else check.is_quick or not quick)]
    # Nearly all the time goes into compiling. The other process has the other half of the cores.
    with ThreadPoolExecutor(min(max(count_cores() // 2, 1), _MOST_THREADS)) as pool:
        yield from pool.map(_run, chosen)


def checks() -> Iterator[Check]:
    """Lists them without running any."""
    p = functools.partial
    for number, name in enumerate(array_functions.FUNCTIONS):
        is_quick = (number % 4 == 0 or name in TRANSFORMS) and name not in _SLOW_TO_COMPILE
        yield Check("function", name, _LOOSER.get(name, _EXACT), p(_function, name), is_quick)
    for name, transform in TRANSFORMS.items():
        yield Check("function at full size", name, transform.tolerance, p(_transform, name), False)
    for number, name in enumerate(networks.LAYER_FUNCTIONS | networks.LAYERS):
        yield Check("layer", name, _EXACT, p(_layer, name), number % 4 == 0)
    for name in networks.MODELS:
        yield Check("network", name, _NETWORK, p(_model, name), False)
    for name in "murmur_probability", "finding_probabilities", "embed", "frame_probabilities":
        yield Check("shipped model", name, _NETWORK, p(_shipped, name), name == "embed")
    yield Check("shipped model", "analyze", _NETWORK, _analyze, False)
    for name in systems.SYSTEMS:
        if name in steps.NETWORKS:
            yield Check("training step", name, _LOOSE, p(_step, name), name == QUICK_SYSTEM)
        else:
            yield Check("front end", name, _LOOSE, p(_front_end, name), False)


def _run(check: Check) -> tuple[str, str, float, Outputs, str]:
    try:
        return check.kind, check.name, check.tolerance, as_outputs(check.compute()), ""
    except Exception as error:
        return check.kind, check.name, check.tolerance, {}, describe(error)


def _function(name: str) -> Any:
    """At the platform's default precision, since each function must state the one that it needs."""
    function, arguments, options = array_functions.call_of(name)
    result = jax.jit(functools.partial(function, **options))(*arguments)
    return np.arcsinh(result) if name == "extract" else result  # Otherwise its largest features would hide the rest.


def _transform(name: str) -> Any:
    transform = TRANSFORMS[name]
    return jax.jit(functools.partial(transform.function, **transform.options))(recordings(8, transform.samples))


def _draw(tree: Any) -> Any:
    """Drawn on the host, since every shape would otherwise compile a generator."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: 0.5 * rng.standard_normal(leaf.shape, np.float32), tree)


def _split(build: Callable[..., nnx.Module], *, training: bool) -> tuple[Callable[..., Any], Any]:
    """Returns a module as a function of its weights and inputs, and the shapes of those weights."""
    module = nnx.eval_shape(lambda: build(rngs=nnx.Rngs(0)))
    if not training:
        module.eval()
    graph, weights, *rest = nnx.split(module, nnx.Param, ...)

    def apply(weights: Any, *inputs: jax.Array) -> Any:
        statistics = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), rest)
        return nnx.merge(graph, weights, *statistics, copy=True)(*inputs)

    return apply, weights


def _layer(name: str) -> Any:
    function, shape = (networks.LAYERS | networks.LAYER_FUNCTIONS)[name]
    apply, weights = _split(function, training=True) if name in networks.LAYERS else (lambda _, x: function(x), {})

    def loss(weights: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = apply(weights, x)
        return (y * _draw(y)).sum(), y

    with jax.default_matmul_precision("highest"):
        gradients, y = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*_draw((weights, np.zeros(shape))))
    return {"output": y, "weights' gradient": _joined(gradients[0]), "input's gradient": gradients[1]}


def _model(name: str) -> Any:
    build, shapes = networks.MODELS[name]
    apply, weights = _split(build, training=False)
    with jax.default_matmul_precision("highest"):
        return jax.jit(apply)(*_draw((weights, *map(np.zeros, shapes))))


def _shipped(name: str) -> Any:
    function = functools.partial(getattr(hsjax, name), sample_rate=RATE)
    return jax.jit(function)(recordings(2, 5 * RATE), length=np.array([5 * RATE, 4 * RATE]))


def _analyze() -> Any:
    results = [hsjax.analyze(x, sample_rate=RATE) for x in recordings(2)]
    fields = "heart_rate_bpm", "quality", "murmur_probability"
    return {field: np.array([getattr(result, field) for result in results], float) for field in fields}


def _step(name: str) -> Any:
    """Adam's first update is the sign of the gradient, which rounding can flip, so its first moment is compared."""
    step = steps.preset_step(name, "demo", recordings(_EXAMPLES, 5 * RATE), batch_size=_EXAMPLES)
    # A layer that starts at zero would pass no gradient to those before it.
    start = jax.device_get(step.state[0]["params"])
    moved = jax.tree.map(lambda value, noise: value + 0.05 * noise, start, _draw(start))
    step.state[0]["params"] = mesh.replicate(moved, step.network.mesh)
    # The network gets noise, since it would magnify the rounding in the logarithm of a filter's stop band.
    inputs, targets = jax.device_get(step.batch)
    computed = {key: inputs[key] for key in step.network.shapes}
    step.batch = step.network.place((inputs | _draw(computed), targets))
    with jax.default_matmul_precision("highest"):
        loss = step()
    weights, optimizer_state = step.state
    moments = [moment for _, moment in optax.tree.get_all_with_path(optimizer_state, "mu")]
    if not moments:
        raise ValueError("the optimiser keeps no first moment to compare")
    gradient, statistics = _joined(moments), _joined(weights["stats"])
    return {"front end": computed, "loss": loss, "gradient": gradient, "statistics": statistics}


def _front_end(name: str) -> Any:
    """All that a system without a training step computes from sound."""
    sounds = [data.Recording(data.RecordInfo(str(i)), x, RATE) for i, x in enumerate(recordings(2, 5 * RATE))]
    return compute_windows(systems.load_preset(name, "demo")[0].front_end, sounds).inputs


def _joined(tree: Any) -> np.ndarray:
    """As one vector, because a bias before a normalisation has a gradient that is nothing but rounding."""
    return np.concatenate([np.zeros(0, np.float32), *map(np.ravel, jax.device_get(jax.tree.leaves(tree)))])
