"""Pretrains an encoder to fill in masked spectrograms of CinC and CirCor, then fine-tunes it on CirCor's murmurs.

python examples/pretraining.py [--cinc_dir=data/cinc2016 --circor_dir=data/circor2022]
"""

import argparse
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from hsjax import data, nn, signal, studies, training, transforms

WIDTH, PATCH = 32, 5  # A patch of frames lasts 0.1 s.


class Bands(training.FrontEnd):
    sample_rate = 2000

    def __call__(self, x: jax.Array, length: jax.Array) -> dict[str, jax.Array]:
        looped = signal.repeat_to(x, size=len(x), length=length)
        return {"bands": transforms.band_contrast(looped, sample_rate=2000).T}


class Encoder(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.stem = nnx.Linear(24, WIDTH, rngs=rngs)
        self.layers = nnx.List([nn.Conv(WIDTH, WIDTH, (3,), dilation=2**n, rngs=rngs) for n in range(5)])

    def __call__(self, bands: jax.Array) -> jax.Array:
        x = self.stem(bands)
        for layer in self.layers:
            x += layer(nnx.relu(x)) / 2
        return nnx.relu(x)


class Filler(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.encoder, self.decoder = Encoder(rngs), nnx.Linear(WIDTH, 24, rngs=rngs)


class Classifier(nnx.Module):
    def __init__(self, n_outputs: int, rngs: nnx.Rngs) -> None:
        self.encoder, self.head = Encoder(rngs), nnx.Linear(WIDTH, n_outputs, rngs=rngs)

    def __call__(self, bands: jax.Array, *, rngs: nnx.Rngs | None = None) -> jax.Array:
        return self.head(self.encoder(bands).mean(axis=1))


@dataclasses.dataclass(frozen=True)
class Supervised(training.System):
    front_end: Bands = Bands(window_seconds=4.0)

    def build_model(self, shapes: Any, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return Classifier(n_outputs, rngs)


@dataclasses.dataclass(frozen=True)
class Masked(training.System):
    front_end: Bands = Bands(window_seconds=4.0)

    def choose_tasks(self, dataset: data.Dataset) -> list[data.Task]:
        return []

    def build_model(self, shapes: Any, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return Filler(rngs)

    def loss(self, model: Filler, batch: training.Batch, rngs: nnx.Rngs) -> tuple[jax.Array, dict[str, jax.Array]]:
        bands = batch.inputs["bands"]
        hidden = rngs.bernoulli(0.4, (len(bands), bands.shape[1] // PATCH, 1)).repeat(PATCH, axis=1)
        errors = (model.decoder(model.encoder(jnp.where(hidden, 0, bands))) - bands) ** 2
        masked, visible = errors.mean(where=hidden), errors.mean(where=~hidden)
        return masked + 0.1 * visible, {"masked": masked, "visible": visible}


def main(labelled: data.Dataset, other: data.Dataset, out_dir: str, epochs: int = 20, **options: Any) -> None:
    def train(system: type, name: str, dataset: data.Dataset, epochs: int, **more: Any) -> str:
        config = training.TrainConfig(
            epochs=epochs, learning_rate=5e-3, warmup_epochs=epochs / 10, validate_every=epochs // 2
        )
        run = training.RunConfig(workdir=f"{out_dir}/{name}", **options | more)
        training.run_experiment(system(training=config), run, dataset)
        return run.workdir

    # Fold k is pretrained without fold k of either set, and its fine-tuning starts from that model.
    start = {"init_from": train(Masked, "masked", labelled.join(other), epochs, seeds=1), "init_only": ("encoder",)}
    for percent, passes in (10, 3 * epochs), (100, epochs):
        runs = [
            train(Supervised, f"{name}_{percent}", labelled, passes, training_share=percent / 100, **origin)
            for name, origin in [("scratch", {}), ("pretrained", start)]
        ]
        print(studies.compare(runs).summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cinc_dir", help="Without the two folders, it runs on simulated data.")
    parser.add_argument("--circor_dir")
    parser.add_argument("--out_dir", default="runs/pretraining")
    flags = parser.parse_args()
    real = data.DataConfig("circor2022", flags.circor_dir or ""), data.DataConfig("cinc2016", flags.cinc_dir or "")
    if flags.circor_dir or flags.cinc_dir:
        circor, cinc = map(data.load_dataset, real)
    else:
        circor = data.load_dataset(data.DataConfig(simulated_task="murmur"))
        cinc = data.Dataset.from_arrays([data.simulate(1000 + n) for n in range(100)], patients=range(100))
    main(circor, cinc, flags.out_dir, seeds=3)
