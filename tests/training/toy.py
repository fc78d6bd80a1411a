"""A system that is quick to compile, defined outside the package as a user's would be. It also runs as a script."""

import dataclasses
import functools
import itertools
import json
import os
import signal
import sys
import time

import jax.numpy as jnp
from flax import nnx

from hsjax import cli, nn, systems, training, transforms
from hsjax.training.inputs import front_ends
from hsjax.training.loop import network
from hsjax.training.runs import checkpoints


@dataclasses.dataclass(frozen=True)
class Bands(training.FrontEnd):
    sample_rate = 2000

    def __call__(self, x, length):
        return {
            "bands": jnp.median(transforms.mfsc(x, sample_rate=2000, n_fft=64, hop_length=64, n_mels=8), axis=-1)
            + jnp.log(transforms.mel_spectrogram(x, sample_rate=2000, n_fft=64, hop_length=64, n_mels=8).mean(axis=-1))
        }


class Perceptron(nnx.Module):
    def __init__(self, n_outputs, rngs):
        self.scaler = nn.Scaler((8,))
        self.hidden = nnx.Linear(8, 16, use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.5, rngs=rngs)
        self.dropout = nnx.Dropout(0.1)
        self.out = nnx.Linear(16, n_outputs, rngs=rngs)

    def __call__(self, bands, *, rngs=None):
        return self.out(self.dropout(nnx.relu(self.norm(self.hidden(self.scaler(bands)))), rngs=rngs))


@dataclasses.dataclass(frozen=True)
class Toy(training.System):
    name = "toy"
    paper_split = training.RandomSplit(5, 1, 1)

    def build_model(self, shapes, n_outputs, rngs):
        return Perceptron(n_outputs, rngs)

    def fit_statistics(self, training_inputs):
        return nn.Scaler.measure(training_inputs["bands"], path="scaler")


TOY = Toy(
    Bands(window_seconds=4.0),
    training.TrainConfig(epochs=6, batch_size=16, learning_rate=0.03, keep="best_loss", decision="threshold"),
)


def die_in_write(name):
    """Ends the process without clean-up, halfway through the named checkpoint or the cache."""
    write, batches = checkpoints.write_json, front_ends.compute_rows

    def write_or_die(path, content):
        if path.parent.name == f".{name}.partial":
            os._exit(9)
        write(path, content)

    def die_after_a_batch(*arguments):
        yield from itertools.islice(batches(*arguments), 8)
        os._exit(9)

    checkpoints.write_json = write_or_die
    if name == "cache":
        front_ends.compute_rows = die_after_a_batch


def terminate_in_step(number):
    """Sends this process SIGTERM as it places its n-th batch, and slows later ones so that the news can spread."""
    place, steps = network.Network.place, itertools.count(1)

    def place_or_signal(self, batch):
        step = next(steps)
        if step == number:
            os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.2 * (step >= number))
        return place(self, batch)

    network.Network.place = place_or_signal


def stay_on_loopback():
    """Gloo would listen at the address of the host's name."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")


if __name__ == "__main__":
    if "DIE_IN" in os.environ:
        die_in_write(os.environ["DIE_IN"])
    if "TERMINATE_IN" in os.environ:
        terminate_in_step(int(os.environ["TERMINATE_IN"]))
    if "LOOPBACK" in os.environ:
        stay_on_loopback()
    if "COMMANDS" in os.environ:  # Several in one process, which starts and joins the others only once.
        systems.SYSTEMS["toy"] = TOY
        print(json.dumps([cli.main([*own, *sys.argv[1:]]) for own in json.loads(os.environ["COMMANDS"])]))
        raise SystemExit
    raise SystemExit(cli.experiment(TOY))
