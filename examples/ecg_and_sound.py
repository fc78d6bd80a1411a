"""Trains one network on the sound, on the ECG and on both, for the recordings of CinC's subset a that have an ECG.

python examples/ecg_and_sound.py [--data_dir=data/cinc2016]
"""

import argparse
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from hsjax import data, nn, signal, studies, training, transforms
from hsjax.config import option

WIDTH = 32


class SoundAndECG(training.FrontEnd):
    sample_rate = 2000

    def arrays(self) -> dict[str, training.PerSample]:
        return {"ecg": training.PerSample()}

    def __call__(self, x: jax.Array, length: jax.Array, **channels: jax.Array) -> dict[str, jax.Array]:
        ecg = signal.sosfiltfilt(signal.butter(2, sample_rate=2000, low=0.7), channels["ecg"])
        ecg = signal.standardize(ecg.reshape(-1, 8).mean(axis=1), length=length // 8)
        # Both have a row for each 20 ms, so the network sees how they are timed against each other.
        return {"sound": transforms.band_contrast(x, sample_rate=2000, length=length).T, "ecg": ecg.reshape(-1, 5)}


class Network(nnx.Module):
    def __init__(self, n_features: int, n_outputs: int, rngs: nnx.Rngs) -> None:
        self.stem, self.head = nnx.Linear(n_features, WIDTH, rngs=rngs), nnx.Linear(WIDTH, n_outputs, rngs=rngs)
        self.layers = nnx.List([nn.Conv(WIDTH, WIDTH, (3,), dilation=2**n, rngs=rngs) for n in range(4)])

    def __call__(self, *, rngs: nnx.Rngs | None = None, **inputs: jax.Array) -> jax.Array:
        x = self.stem(jnp.concatenate([inputs[name] for name in sorted(inputs)], axis=-1))
        for layer in self.layers:
            x += layer(nnx.relu(x)) / 2
        return self.head(nnx.relu(x).mean(axis=1))


@dataclasses.dataclass(frozen=True)
class Fusion(training.System):
    front_end: SoundAndECG = SoundAndECG(window_seconds=4.0, max_windows=16)
    reads: tuple[str, ...] = option(("sound", "ecg"), "The signals that the network gets.")

    def select(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return {name: inputs[name] for name in self.reads}

    def build_model(self, shapes: Any, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return Network(sum(shape[-1] for shape in shapes.values()), n_outputs, rngs)


def main(source: data.DataConfig, out_dir: str, epochs: int = 40, **options: Any) -> None:
    config = training.TrainConfig(
        epochs=epochs, learning_rate=5e-3, warmup_epochs=epochs / 10, validate_every=epochs // 2
    )
    variants = {"sound": ("sound",), "ecg": ("ecg",), "both": ("sound", "ecg")}
    for name, reads in variants.items():
        run = training.RunConfig(source, workdir=f"{out_dir}/{name}", **options)
        training.run_experiment(Fusion(training=config, reads=reads), run)
    print(studies.compare([f"{out_dir}/{name}" for name in variants]).summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data_dir", default="", help="Without it, it runs on simulated data.")
    parser.add_argument("--out_dir", default="runs/ecg_and_sound")
    flags = parser.parse_args()
    dataset: Any = "cinc2016" if flags.data_dir else "simulated"
    main(data.DataConfig(dataset, flags.data_dir, channels=("ecg",)), flags.out_dir, seeds=3)
