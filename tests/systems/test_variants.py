"""Every preset parses and every listed variant traces, without being computed."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest

from hsjax import data, systems, training
from hsjax.cli import flags
from hsjax.config import flatten, format_flags, walk
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.studies.comparison.sweep import read_variants
from hsjax.training.loop.network import Network

FLAGS = Path(__file__).parents[2] / "experiments" / "flags"
RECORDING = data.simulate(0)
CASES = [(name, preset, "") for name in systems.SYSTEMS for preset in ("demo", "cpu", "paper")]
CASES += [
    (name, "cpu", " ".join(words))
    for name in systems.SYSTEMS
    for path in FLAGS.glob(f"{name}_*.sweep")
    for words in read_variants(path).values()
    if words and "--smoothing" not in words[-1] and "choices" not in path.name  # test_results.py parses those.
]
CASES += [
    ("mcheart", "demo", extra)
    for extra in ("--spectrogram=cqt --spec_augment", "--spectrogram=stft --frequency_masking")
]
CASES += [("panet", "demo", "--filter=causal"), ("cnn_vit", "demo", "--short_clips=zeros --wavelet=sym4")]


@functools.cache
def traced(front_end):
    x = np.zeros(round((front_end.window_seconds or 8) * front_end.sample_rate), np.float32)
    return jax.eval_shape(lambda x: front_end(x, len(x)), x)


@pytest.mark.parametrize("name, preset, extra", CASES)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_variant_gives_logits_for_both_circor_tasks(name, preset, extra):
    argv = [f"--flagfile={FLAGS / f'{name}_{preset}.flags'}", *extra.split()]
    _, system = flags.parse_flags("", argv, training.RunConfig(), systems.SYSTEMS[name])
    cached = traced(system.front_end)
    inputs = system.select({key: np.zeros((2, *value.shape), np.float32) for key, value in cached.items()})
    inputs |= {key: np.stack([value] * 2) for key, value in system.context(data.RecordInfo("")).items()}
    network = Network(system, (MURMUR, OUTCOME), {key: value.shape[1:] for key, value in inputs.items()})
    targets = np.zeros((2, network.slices[-1].stop), np.float32)

    def logits(weights):
        labels = {key: np.stack([value] * 2) for key, value in system.front_end.annotate(RECORDING, 0).items()}
        augmented, _ = system.augment(jax.random.key(0), inputs | labels, targets)
        return system.training_logits(network.model(weights), augmented, None)[0]

    assert jax.eval_shape(logits, network.abstract_weights).shape == targets.shape


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_option_names_are_unique_and_saved_flags_read_back(name):
    run, system = flags.parse_flags(
        "", flags.expand_presets(name, ["--preset=cpu"]), training.RunConfig(), systems.SYSTEMS[name]
    )
    options = flatten(run) | flatten(system)
    assert len(options) == len([*walk(run), *walk(system)])
    assert flags.parse_flags("", format_flags(options).split(), training.RunConfig(), systems.SYSTEMS[name]) == [
        run,
        system,
    ]
