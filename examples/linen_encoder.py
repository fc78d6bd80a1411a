"""Embeds every recording with an encoder written in Flax Linen, probes the table, and compares that with the baseline.

python examples/linen_encoder.py [--data_dir=data/yaseen]
"""

import argparse
import csv
from pathlib import Path
from typing import Any

import flax.linen as linen
import jax
import jax.numpy as jnp

import hsjax
from hsjax import data, studies, systems, training, transforms

WIDTH, SAMPLE_RATE, HOP_LENGTH = 128, 2000, 40


class Encoder(linen.Module):
    @linen.compact
    def __call__(self, x: jax.Array, is_real: jax.Array) -> jax.Array:
        for dilation in 1, 3:  # The padding stays zero, so that it changes no real frame.
            x = linen.relu(linen.Conv(WIDTH, (3,), kernel_dilation=dilation)(x)) * is_real
        return jnp.concatenate([x.mean(axis=0, where=is_real), x.std(axis=0, where=is_real)])


# These weights are random and never trained. A pretrained model's parameters go here, as {"params": ...}.
VARIABLES = Encoder().init(jax.random.key(0), jnp.zeros((1, 24)), jnp.ones((1, 1), bool))


def embed(x: jax.Array, length: jax.Array) -> Any:
    bands = transforms.band_contrast(x, sample_rate=SAMPLE_RATE, length=length).T
    return Encoder().apply(VARIABLES, bands, jnp.arange(len(bands))[:, None] < length // HOP_LENGTH)


def main(source: data.DataConfig, out_dir: str, **options: Any) -> None:
    dataset, table = data.load_dataset(source), Path(out_dir, "embeddings.csv")
    vectors = hsjax.map_recordings(embed, dataset, sample_rate=SAMPLE_RATE)
    table.parent.mkdir(parents=True, exist_ok=True)
    with table.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(["file", *(f"e{number}" for number in range(vectors.shape[1]))])
        csv.writer(file).writerows([info.name, *row] for info, row in zip(dataset.infos, vectors, strict=True))
    # The first is `hsjax train probe --embeddings=FILE`.
    variants = {"linen_encoder": systems.ProbeSystem(embeddings=str(table)), "baseline": systems.BaselineSystem()}
    for name, system in variants.items():
        training.run_experiment(system, training.RunConfig(source, workdir=f"{out_dir}/{name}", **options), dataset)
    print(studies.compare([f"{out_dir}/{name}" for name in variants]).summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data_dir", default="", help="Without it, it runs on simulated data.")
    parser.add_argument("--out_dir", default="runs/linen_encoder")
    flags = parser.parse_args()
    main(data.DataConfig("yaseen" if flags.data_dir else "simulated", flags.data_dir), flags.out_dir)
