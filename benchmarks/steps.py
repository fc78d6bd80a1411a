"""Each system's training step, as a share of the machine's rate of matrix products."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.extend
import numpy as np
from measuring import RATE, Program, elapsed, milliseconds, on_accelerator, peak_megabytes, warm_times

from hsjax import data, systems, training
from hsjax.config import override
from hsjax.data.records import DIAGNOSIS
from hsjax.systems.linear_system import LinearSystem
from hsjax.training.devices import cpu, mesh
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import compute_windows
from hsjax.training.loop.network import Network

HEADER = "System", "Examples", "Step", "GFLOP", "Share of the rate", "Compile", "Memory"
NETWORKS = tuple(name for name, system in systems.SYSTEMS.items() if not isinstance(system, LinearSystem))
_CPU_MATRIX_SIDE, _ACCELERATOR_MATRIX_SIDE = 2048, 8192


class Step(Program):
    """The trainer's own update, on one batch of real inputs. The labels alternate: they do not affect the time."""

    def __init__(self, system: training.System, audio: np.ndarray) -> None:
        cpu.keep_freed_memory()
        size = system.training.batch_size
        infos = [data.RecordInfo(str(i), labels={DIAGNOSIS.name: DIAGNOSIS.classes[i % 2]}) for i in range(size)]
        recordings = [data.Recording(info, x, RATE) for info, x in zip(infos, audio, strict=False)]
        examples = Examples(system, [DIAGNOSIS], infos, compute_windows(system.front_end, recordings))
        self.network, key = Network(system, [DIAGNOSIS], examples.shapes, jax.local_devices()[:1]), jax.random.key(0)
        (batch,) = examples.epoch(np.arange(size), system.training, seed=[0])
        self.state, self.batch = self.network.initialize(key), self.network.place(batch)
        super().__init__(self.network.update.function, np.ones(2, np.float32), system.training.learning_rate, key, 0)

    def __call__(self) -> jax.Array:
        *self.state, loss = self.function(*self.state, self.batch, *self.arguments)
        return loss

    def trace(self) -> jax.stages.Traced:
        return self.function.trace(*self.state, self.batch, *self.arguments)


def preset_step(name: str, preset: str, audio: np.ndarray, **options: Any) -> Step:
    """Returns one gradient pass of a preset, at a learning rate at which repeating it cannot diverge."""
    system, _ = systems.load_preset(name, preset, **options)
    size = mesh.pass_size(system.training, jax.local_devices()[:1])
    return Step(override(system, {"batch_size": size, "learning_rate": 1e-5}), audio)


def matrix_product() -> Program:
    """Returns a product of two matrices that are large enough to fill the device."""
    side = _ACCELERATOR_MATRIX_SIDE if on_accelerator() else _CPU_MATRIX_SIDE
    return Program(jax.jit(lambda a: a @ a), np.random.default_rng(0).standard_normal((side, side), np.float32))


def rows(audio: np.ndarray, names: Sequence[str] = NETWORKS) -> Iterator[Sequence[str]]:
    """Measures a product of two large matrices, and then one gradient pass of each `paper` preset."""
    product = matrix_product()
    elapsed(product)
    (seconds,), flops = warm_times(product), count_flops(product)
    rate = flops / seconds
    yield "Two large matrices", "", milliseconds(seconds), f"{flops / 1e9:.2f}", "100%", "", ""
    for name in names:
        step = preset_step(name, "paper", audio)
        first_call, (seconds,), flops = elapsed(step), warm_times(step), count_flops(step)
        work = f"{flops / 1e9:.2f}", f"{flops / seconds / rate:.0%}"
        costs = f"{first_call - seconds:.0f} s", f"{peak_megabytes(step):,.0f} MB"
        yield f"`{name}`", str(step.network.pass_size), milliseconds(seconds), *work, *costs


def count_flops(program: Program) -> float:
    """Counts the operations of matrix products and convolutions, but not those on a stride's zeros."""
    return _flops(program.trace().jaxpr.jaxpr)


def _flops(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "dot_general":
            summed = math.prod(equation.invars[0].aval.shape[axis] for axis in params["dimension_numbers"][0][0])
            total += 2 * equation.outvars[0].aval.size * summed
        elif name == "conv_general_dilated":
            kernel = equation.invars[1].aval
            summed = kernel.size // kernel.shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * equation.outvars[0].aval.size * summed / math.prod(params["lhs_dilation"])
        elif inner := [_flops(part) for part in jax.extend.core.jaxprs_in_params(params)]:
            if params.get("branches_platforms") and on_accelerator():
                inner = inner[-1:]
            total += min(inner) if name == "cond" else sum(inner) * params.get("length", 1)
    return total
