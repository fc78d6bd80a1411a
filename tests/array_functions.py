"""Every public array function, with a small valid call of each."""

import functools
import inspect

import jax
import numpy as np

from hsjax import augment, data, features, segmentation, signal, transforms

_rng = np.random.default_rng(0)
X = np.stack([data.simulate(seed, seconds=2.048).audio for seed in range(2)])
IMAGE, CURVES = (_rng.uniform(0.1, 1, shape).astype(np.float32) for shape in ((8, 8), (4, 100)))
BEATS, SEGMENTS = np.linspace(0.4, 1.8, 5, dtype=np.float32), data.simulate(0, seconds=2.048).segments
KEY, SOS = jax.random.key(0), signal.butter(2, sample_rate=2000, low=25)
_OPTIONS = {
    "sample_rate": 2000, "from_rate": 2000, "to_rate": 800, "n_fft": 64, "hop_length": 32, "frame_length": 64,
    "n_bins": 8, "n_mels": 24, "size": 16, "wavelet": "db2", "level": 2, "level_db": 0.0, "low": 25, "high": 400,
    "speed": 1.1, "max_factor": 1.1, "max_db": 3.0, "width": 0.2, "context": 1, "fmin": 50.0,
    "probability": 0.5, "alpha": 0.5, "n_frames": 32, "strength": 1.0, "murmur_probability": 0.5,
}  # fmt: skip
_ARGUMENTS = {
    **dict.fromkeys(augment.__all__, (KEY, X)),
    **dict.fromkeys(("add_murmur", "add_extra_sound", "change_heart_rate", "soften_heart_sound"), (KEY, X, SEGMENTS)),
    **dict.fromkeys(("cutout", "spec_augment", "frequency_feature_mask"), (KEY, IMAGE[None])),
    "restage": (KEY, X[0], np.ones(400, np.float32), True),
    "add_noise": (X, X[0]),
    "equalize": (X, BEATS),
    "waverec": ([X[:, :9], X[:, :9]],),
    "power_to_db": (IMAGE,),
    "cut_cycles": (X, BEATS, BEATS),
    "cycle_average": (X, SEGMENTS),
    "envelope_map": (X, BEATS, BEATS),
    "elevated_phases": (IMAGE,),
    "local_overlay": (IMAGE, IMAGE, IMAGE[0] > 0),
    "candidate_rhythms": (CURVES[0], 100),
    "observations": (CURVES, 100),
    "log_durations": (BEATS, BEATS / 3),
    "viterbi": (CURVES.T, CURVES),
    "decode_posteriors": (CURVES.T,),
    "states_from_ecg": (BEATS, BEATS, CURVES[0]),
    "fit_segmenter": (np.ones((9, 1, 8), np.float32), np.ones(9, int)),
    **dict.fromkeys(("add_band_noise", "random_equalize", "random_stretch"), (KEY, X)),
    **dict.fromkeys(("envelopes", "ecg_landmarks", "extract"), (X[0],)),
}
_QUICKER = {"fuzzy_measure_entropy": {"max_partners": 64}}
_HOST_SIDE = {"butter", "bucket_size", "pad_to_bucket", "mel_filter_bank"}
FUNCTIONS = {
    name: functools.partial(value, SOS) if name.startswith("sos") else value
    for package in (signal, transforms, segmentation, features, augment)
    for name in package.__all__
    if callable(value := getattr(package, name)) and not inspect.isclass(value) and name not in _HOST_SIDE
}


def call_of(name):
    """Returns the function, its positional arguments, and the options that it requires."""
    parameters = inspect.signature(FUNCTIONS["mel_spectrogram" if name in ("mfsc", "mfcc") else name]).parameters
    options = {key: _OPTIONS[key] for key, p in parameters.items() if p.kind == p.KEYWORD_ONLY and p.default is p.empty}
    return FUNCTIONS[name], _ARGUMENTS.get(name, (X,)), options | _QUICKER.get(name, {})
