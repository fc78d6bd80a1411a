"""What a researcher writes first: a loop over whole recordings, each of its own length, and `map_recordings`."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import librosa
import numpy as np
import pyts.image
import scipy.signal
from measuring import RATE

import hsjax
from hsjax import signal, transforms
from hsjax.io.finding import find_audio

HEADER = "Work", "Peer", "hsjax", "Peer's time", "Ratio", "First pass", "Difference"
SOS = scipy.signal.butter(5, (25, 400), "bandpass", fs=RATE, output="sos")
_IN_A_LOOP, _MAPPED, _ROUNDS, _COMPARED = 274, 2000, 5, 20

Loop = Callable[[Sequence[np.ndarray]], Sequence[Any]]

mel = functools.partial(transforms.mel_spectrogram, sample_rate=RATE, n_fft=512, hop_length=128, n_mels=64)
field = pyts.image.GramianAngularField(224, method="difference")


def librosa_mel(x: np.ndarray) -> np.ndarray:
    return librosa.feature.melspectrogram(y=x, sr=RATE, n_fft=512, hop_length=128, n_mels=64)


def filter_then_mel(x: Any, length: Any) -> Any:
    return mel(signal.sosfiltfilt(SOS, x, length=length))


# Each with the largest difference allowed, as a share of a result's peak.
LOOPS: list[tuple[str, str, Callable[..., Any], Callable[..., Any], float]] = [
    ("`mel_spectrogram`", "librosa", mel, librosa_mel, 1e-4),
    ("`sosfiltfilt`", "SciPy", lambda x: signal.sosfiltfilt(SOS, x), lambda x: scipy.signal.sosfiltfilt(SOS, x), 1e-4),
    ("`gadf`", "pyts", functools.partial(transforms.gadf, size=224), lambda x: field.transform(x[None])[0], 5e-3),
]


def rows(folder: Path) -> Iterator[Sequence[str]]:
    """A loop is timed on recordings that it has not seen, after a first pass over as many others."""
    paths = find_audio([str(folder)])[:_MAPPED]
    if len(paths) < _MAPPED:
        raise hsjax.InputError(f"{folder}: holds {len(paths)} recordings, and the loops need {_MAPPED}")
    sounds = [hsjax.load_audio(path, sample_rate=RATE)[0] for path in paths]
    parts = [sounds[at * _IN_A_LOOP :][:_IN_A_LOOP] for at in range(1 + _ROUNDS)]
    for name, peer_name, ours, peer, tolerance in LOOPS:
        yield f"A loop of {name}", peer_name, *_compare(_loop(ours), _loop(peer), parts, tolerance)
    mapped = functools.partial(hsjax.map_recordings, filter_then_mel, progress=False)
    peer = _loop(lambda x: librosa_mel(scipy.signal.sosfiltfilt(SOS, x)))
    yield "`map_recordings` of the filter, then mel", "SciPy and librosa", *_compare(mapped, peer, [sounds] * 4, 1e-4)


def _loop(function: Callable[[np.ndarray], Any]) -> Loop:
    return lambda sounds: [np.asarray(function(x)) for x in sounds]


def _seconds(loop: Loop, sounds: Sequence[np.ndarray]) -> float:
    time.sleep(0.25)  # The last library's threads spin for a while.
    start = time.perf_counter()
    loop(sounds)
    return time.perf_counter() - start


def _compare(ours: Loop, peer: Loop, parts: Sequence[Sequence[np.ndarray]], tolerance: float) -> Sequence[str]:
    (first, _), *times = ([_seconds(loop, part) for loop in (ours, peer)] for part in parts)
    pairs = zip(ours(parts[-1][:_COMPARED]), peer(parts[-1][:_COMPARED]), strict=True)
    difference = max(np.abs(own - other).max() / np.abs(other).max() for own, other in pairs)
    if not difference <= tolerance:
        raise SystemExit(f"hsjax and its peer differ by {difference:.1e} of the peak")
    own, other = np.median(times, axis=0)
    return f"{own:.2f} s", f"{other:.2f} s", f"{other / own:.1f}×", f"{first:.1f} s", f"{difference:.0e}"
