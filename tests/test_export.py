"""Every public array function and every training step lowers for CUDA and TPU. Nothing here runs on either."""

import functools
import inspect
import re

import jax
import numpy as np
import pytest

from hsjax import augment, data, features, segmentation, signal, systems, training, transforms
from hsjax.analysis import bundle, inference
from hsjax.cli import flags
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.training.network import Network

PLATFORMS = "cuda", "tpu"
X = np.zeros((2, 4096), np.float32)
IMAGE, CURVES, BEATS = np.zeros((8, 8), np.float32), np.zeros((4, 100), np.float32), np.zeros(5, np.float32)
KEY, SOS = jax.random.key(0), signal.butter(2, sample_rate=2000, low=25)
OPTIONS = {
    "sample_rate": 2000, "from_rate": 2000, "to_rate": 800, "n_fft": 64, "hop_length": 32, "frame_length": 64,
    "n_bins": 8, "n_mels": 24, "size": 16, "wavelet": "db2", "level": 2, "level_db": 0.0, "low": 25, "high": 400,
    "speed": 1.1, "max_factor": 1.1, "max_db": 3.0, "width": 0.2, "context": 1, "fmin": 50.0,
    "probability": 0.5, "alpha": 0.5, "n_frames": 32, "strength": 1.0, "murmur_probability": 0.5,
}  # fmt: skip
ARGUMENTS = {
    **dict.fromkeys(augment.__all__, (KEY, X)),
    **dict.fromkeys(("add_murmur", "change_heart_rate", "soften_heart_sound"), (KEY, X, IMAGE[:, :3])),
    **dict.fromkeys(("cutout", "spec_augment", "frequency_feature_mask"), (KEY, IMAGE[None])),
    "restage": (KEY, X[0], CURVES[0], True),
    "add_noise": (X, X),
    "equalize": (X, BEATS),
    "waverec": ([X[:, :9], X[:, :9]],),
    "power_to_db": (IMAGE,),
    "cut_cycles": (IMAGE, BEATS, BEATS),
    "envelope_map": (X[0], BEATS, BEATS),
    "elevated_phases": (IMAGE[0],),
    "local_overlay": (IMAGE, IMAGE, IMAGE[0] > 0),
    "candidate_rhythms": (CURVES[0], 100),
    "observations": (CURVES, 100),
    "log_durations": (BEATS, BEATS),
    "viterbi": (CURVES.T, CURVES),
    "decode_posteriors": (CURVES.T,),
    "states_from_ecg": (BEATS, BEATS, CURVES[0]),
    "fit_segmenter": (np.zeros((9, 1, 8), np.float32), np.ones(9, int)),
    **dict.fromkeys(("add_band_noise", "random_equalize", "random_stretch"), (KEY, X)),
    **dict.fromkeys(("envelopes", "ecg_landmarks", "extract"), (X[0],)),
}
HOST_SIDE = {"butter", "bucket_size", "pad_to_bucket", "mel_filter_bank"}
FUNCTIONS = {
    name: value
    for package in (signal, transforms, segmentation, features, augment)
    for name in package.__all__
    if callable(value := getattr(package, name)) and not inspect.isclass(value) and name not in HOST_SIDE
}


def lower(function, *arguments):
    """Raises if a platform lacks an operation, or if there is a host callback."""
    return jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_lowers(name):
    function = functools.partial(FUNCTIONS[name], SOS) if name.startswith("sos") else FUNCTIONS[name]
    parameters = inspect.signature(transforms.mel_spectrogram if name in ("mfsc", "mfcc") else function).parameters
    options = {key: OPTIONS[key] for key, p in parameters.items() if p.kind == p.KEYWORD_ONLY and p.default is p.empty}
    exported = lower(functools.partial(function, **options), *ARGUMENTS.get(name, (X,)))
    assert "xf64" not in exported.mlir_module()  # A TPU has none.


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_training_lowers_in_mixed_precision_and_prediction_in_full(name):
    argv = flags.expand_presets(name, ["--preset=demo", "--precision=bfloat16", "--micro_batch_size=2"])
    _, system = flags.parse_flags("", argv, training.RunConfig(), systems.SYSTEMS[name])
    front_end, recording = system.front_end, data.simulate(0)
    x = np.zeros(round((front_end.window_seconds or 2) * front_end.sample_rate), np.float32)
    cached = {key: np.zeros(value.shape, value.dtype) for key, value in jax.eval_shape(front_end, x, len(x)).items()}
    inputs = system.select(cached) | system.context(recording.info)
    network = Network(system, (MURMUR, OUTCOME), {key: value.shape for key, value in inputs.items()})
    example = inputs | front_end.annotate(recording, 0), np.zeros(network.slices[-1].stop, np.float32)
    batch = jax.tree.map(lambda value: np.broadcast_to(value, (2, 2, *value.shape)), example)
    state = jax.eval_shape(network._initialize, KEY)
    arguments = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    exported = lower(network._update, *arguments, batch, example[1], 1e-3, KEY, 0)
    assert "xbf16" in exported.mlir_module()
    assert all(aval.dtype != jax.numpy.bfloat16 for aval in exported.out_avals)
    shaped = {key: np.zeros((2, *value.shape), np.float32) for key, value in inputs.items()}
    assert_full_precision(lower(network._apply, arguments[0], shaped))


def assert_full_precision(exported):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())
    assert products and all("HIGHEST" in line for line in products)


def test_analysis_multiplies_at_full_precision():
    model = bundle.shipped()
    run = functools.partial(inference._run_windows, model.model_config, 3, inference._on_device(model))
    assert_full_precision(lower(run, np.zeros((1, 16_000), np.float32), np.array([9000])))
