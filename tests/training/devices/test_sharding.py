"""Four virtual devices each do a quarter of a training step's work, in a quarter of its memory. It is also a script."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

from hsjax import data, systems
from hsjax.config import override
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.training.devices import mesh
from hsjax.training.inputs import in_step
from hsjax.training.loop.network import Network

N_DEVICES, PASS = 4, 256
MODES = {"cached": {}, "in_step": {"augment": ["gain_drift"]}, "trained": {"trained_bands": 2}}
# Compiling takes its time by the layer, and a repeated layer is divided as the first one is.
SHALLOW = {
    "panet": {"ghost_modules": 1},
    "cnn_vit": {"conv_modules": 2, "transformer_blocks": 1, "wavelet_levels": 3},
    "lcacnn": {"modules": 3},
}


def costs(system, mode, passes, n_devices):
    """Returns one device's operations and memory. XLA counts a loop's body once, so `passes` hardly changes them."""
    system = override(system, MODES[mode] | {"batch_size": passes * PASS, "micro_batch_size": PASS})
    front_end, recording = system.front_end, data.simulate(0)
    x = np.zeros(round((front_end.window_seconds or 2) * front_end.sample_rate), np.float32)
    cached = system.select({k: np.zeros(v.shape, v.dtype) for k, v in jax.eval_shape(front_end, x, len(x)).items()})
    network = Network(system, (MURMUR, OUTCOME), {k: v.shape for k, v in cached.items()}, jax.devices()[:n_devices])
    network._pieces = 1  # One CPU alone takes large examples in pairs.
    raw = {in_step.AUDIO: x, in_step.LENGTH: np.int32(0), in_step.IS_DISEASED: np.True_}
    targets = np.zeros(network.slices[-1].stop, np.float32)
    example = (cached if mode == "cached" else raw) | front_end.annotate(recording, 0), targets
    rows, whole = NamedSharding(network.mesh, PartitionSpec(None, "data")), mesh.replicated(network.mesh)
    batch = jax.tree.map(lambda v: jax.ShapeDtypeStruct((passes, PASS, *v.shape), v.dtype, sharding=rows), example)
    state = jax.eval_shape(network._initialize, key := jax.random.key(0))
    state = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=whole), state)
    program = network.update.function.lower(*state, batch, targets, 1e-3, key, 0).compile()
    memory = program.memory_analysis()
    return program.cost_analysis()["flops"], memory.temp_size_in_bytes + memory.argument_size_in_bytes


def shares(cases):
    """Returns each case's operations and memory per device, as shares of what one device alone needs."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(N_DEVICES)}
    command = [sys.executable, __file__, json.dumps(cases)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return dict(zip(cases, map(json.loads, result.stdout.splitlines()), strict=True))


def assert_near_a_quarter(cases):
    """Each device also holds all the weights, and updates them. To cut a batch into passes, they exchange inputs."""
    for (*case, passes), (operations, memory) in shares(cases).items():
        assert 0.2 < operations < 0.28 and 0.15 < memory < (0.33 if passes == 1 else 0.4), (case, passes)


@pytest.mark.slow
def test_a_sample_of_the_cases():
    assert_near_a_quarter([("mcheart", "trained", 2), ("feature_cnn", "cached", 1)])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name, system in systems.SYSTEMS.items() if not system.is_solved])
def test_every_mode_and_accumulation(name):
    assert_near_a_quarter([(name, mode, passes) for mode in MODES for passes in (1, 2)])


if __name__ == "__main__":
    for name, mode, passes in json.loads(sys.argv[1]):
        system = override(systems.load_preset(name, "demo")[0], SHALLOW.get(name, {}))
        print(np.divide(costs(system, mode, passes, N_DEVICES), costs(system, mode, passes, 1)).tolist(), flush=True)
