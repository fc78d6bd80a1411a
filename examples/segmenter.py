"""Trains a small network to label each 20 ms as S1, systole, S2 or diastole, on CirCor's states.

python examples/segmenter.py [--dataset=circor2022 --data_dir=data/circor2022 --seeds=3]
"""

import dataclasses
from typing import Any

import jax
from flax import nnx

from hsjax import cli, data, nn, training, transforms

WIDTH = 32
TRAINING = training.TrainConfig(epochs=15, learning_rate=1e-2, warmup_epochs=1, validate_every=5)


class Bands(training.FrontEnd):
    sample_rate = 2000

    def arrays(self) -> dict[str, training.PerFrame]:
        return {"states": training.heart_states(rate=50)}

    def __call__(self, x: jax.Array, length: jax.Array) -> dict[str, jax.Array]:
        return {"bands": transforms.band_contrast(x, sample_rate=2000, length=length).T}


class Network(nnx.Module):
    def __init__(self, n_bands: int, n_outputs: int, rngs: nnx.Rngs) -> None:
        self.stem, self.head = nnx.Linear(n_bands, WIDTH, rngs=rngs), nnx.Linear(WIDTH, n_outputs, rngs=rngs)
        self.layers = nnx.List([nn.Conv(WIDTH, WIDTH, (3,), dilation=2**n, rngs=rngs) for n in range(6)])

    def __call__(self, bands: jax.Array, *, rngs: nnx.Rngs | None = None) -> jax.Array:
        x = self.stem(bands)
        for layer in self.layers:
            x += layer(nnx.relu(x)) / 2
        return self.head(nnx.relu(x))  # Shaped (batch, frames, states).


@dataclasses.dataclass(frozen=True)
class Segmenter(training.System):
    front_end: Bands = Bands(window_seconds=5.0, window_overlap=0.25)

    def choose_tasks(self, dataset: data.Dataset) -> list[data.Task]:
        return [data.STATES]

    def build_model(self, shapes: Any, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return Network(shapes["bands"][-1], n_outputs, rngs)


if __name__ == "__main__":
    raise SystemExit(cli.experiment(Segmenter(training=TRAINING)))
