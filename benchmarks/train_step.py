"""Times a few training steps of any system on its data, and reports the peak memory.

python benchmarks/train_step.py mcheart --preset=paper --data_dir=...
"""

import dataclasses
import resource
import sys
import time

import jax
import numpy as np

from hsjax import data, training
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.cli.train import named_system
from hsjax.config import Options, option
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.training.examples import Examples
from hsjax.training.front_ends import compute_windows
from hsjax.training.network import Network


@dataclasses.dataclass(frozen=True)
class BenchmarkConfig(Options):
    steps: int = option(3, "Updates to take, all on one batch at the peak learning rate.", low=1)


def main() -> int:
    system = named_system(__doc__, sys.argv[1:])
    argv = flags.expand_presets(system.name, sys.argv[2:])
    benchmark, run, system = flags.parse_flags(__doc__, argv, BenchmarkConfig(), training.RunConfig(), system)
    dataset, config = data.load_dataset(run.data), system.training
    usable = [index for index, info in enumerate(dataset.infos) if info.fold in DEVELOPMENT_FOLDS]
    recordings = [dataset.recordings[i] for i in np.random.default_rng(run.seed).choice(usable, config.batch_size)]
    examples = Examples(
        system, dataset.tasks, [r.info for r in recordings], compute_windows(system.front_end, recordings)
    )
    network = Network(system, dataset.tasks, examples.shapes)
    (batch,) = examples.epoch(np.arange(config.batch_size), batch_size=config.batch_size, seed=[run.seed])
    key, loss_weights = jax.random.key(run.seed), np.ones(examples.targets.shape[1], np.float32)
    state = network.initialize(key)
    print(f"inputs {dict(examples.shapes)}; one batch of {config.batch_size}, in passes of {config.pass_size}")
    for step in range(benchmark.steps):
        started = time.perf_counter()
        *state, loss = network.update(*state, network.place(batch), loss_weights, config.learning_rate, key, step)
        note = "" if step else ", with compilation"
        print(f"step {step + 1}: loss {float(loss):.4f}, {time.perf_counter() - started:.1f} s{note}")
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory {peak_bytes / 1e9:.1f} GB")
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
