"""Storing a hidden semi-Markov segmenter, and applying it to recordings."""

import functools
from pathlib import Path

import jax
import numpy as np

from hsjax import segmentation, signal
from hsjax.data import Recording
from hsjax.data.segments import to_segments
from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate
from hsjax.io.versioned import read_json, write_json
from hsjax.segmentation import FRAME_RATE, Segmenter
from hsjax.segmentation.decoding import decode, default_segmenter
from hsjax.segmentation.envelopes import SAMPLE_RATE

_envelopes = jax.jit(functools.partial(segmentation.envelopes, sample_rate=SAMPLE_RATE))
_decode = jax.jit(decode)


def segment_recording(recording: Recording, segmenter: Segmenter | None = None) -> np.ndarray:
    """Returns rows of start, end and state that cover a recording."""
    rows = decode_envelopes(segmenter or default_segmenter(), *envelopes_of(recording))
    rows[-1:, 1] = len(recording.audio) / recording.sample_rate
    return rows


def save_segmenter(path: Path, segmenter: Segmenter) -> None:
    """Writes a segmenter as versioned JSON."""
    write_json(path, {name: np.asarray(value, float).round(6).tolist() for name, value in segmenter._asdict().items()})


def load_segmenter(path: Path) -> Segmenter:
    """Reads what `save_segmenter` wrote."""
    stored = read_json(path)
    try:
        weights, bias = (jax.numpy.asarray(stored[name], "float32") for name in Segmenter._fields)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a segmenter ({error})") from error
    if weights.shape[1:] != (8, 4) or len(weights) % 2 == 0 or bias.shape != (4,):
        raise InputError(f"{path}: not a segmenter (its weights have shape {weights.shape})")
    return Segmenter(weights, bias)


def envelopes_of(recording: Recording) -> tuple[np.ndarray, int]:
    """Returns the padded envelopes, and their true number of frames."""
    audio = change_rate(recording.audio, recording.sample_rate, SAMPLE_RATE)
    envelopes, n_frames = _envelopes(signal.pad_to_bucket(audio), length=len(audio))
    return np.asarray(envelopes), int(n_frames)


def decode_envelopes(segmenter: Segmenter, envelopes: np.ndarray, n_frames: int) -> np.ndarray:
    """Returns rows of start, end and state."""
    return to_segments(np.asarray(_decode(segmenter, envelopes, n_frames).states)[:n_frames], frame_rate=FRAME_RATE)
