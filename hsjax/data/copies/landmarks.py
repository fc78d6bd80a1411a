"""A recording's landmarks: the times, levels and signs of its peaks.

They survive a change of name, gain, polarity, format, rate, starting point or speed. As text they take about ten bytes
a second, so a run keeps them for all that it was trained on. That text is a recording's *mark*: the hash of its
samples, a colon, and the landmarks in Base64.
"""

import base64
import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal

from hsjax.data.identity import Entry, entries_of, hash_json
from hsjax.data.records import Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate
from hsjax.io.cache.entries import CacheEntry
from hsjax.io.versioned import read_json, write_json
from hsjax.parallel import spread

# Runs store marks, so these four values must not change. A level is in steps of 0.5 dB, and has the sign of its peak.
RATE = 1000
PEAK_RADIUS = 100
STORED = np.dtype([("gap", "<u2"), ("level", "i1")])
_BAND = scipy.signal.butter(2, (30, 150), "bandpass", fs=RATE, output="sos")

_SPEEDS, _SPED_UP_SAMPLES = (1.05, 1.1, 1.15), 8 * RATE
_ENCODED: dict[str, str] = {}  # By the hash of the samples.


@dataclasses.dataclass(frozen=True, eq=False)
class Landmarks:
    """What `find_copies` knows of a recording. The last three fields need its audio, so a mark leaves them empty.

    Attributes:
        audio_digest: The hash of its rate and samples.
        times: Those of its peaks, in samples at `RATE`.
        levels: The peaks' heights, in steps of 0.5 dB.
        signs: The peaks' signs.
        waveform: The band of the heart sounds at `RATE`. It takes 7 MB per hour.
        all_times: As `times`, with the peaks that are too faint to be stored.
        sped_up: The landmarks of its first seconds when they are played faster, by speed.
    """

    audio_digest: str
    times: np.ndarray
    levels: np.ndarray
    signs: np.ndarray
    waveform: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.float16))
    all_times: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    sped_up: dict[float, "Landmarks"] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_mark(cls, mark: str) -> "Landmarks":
        """Decodes a mark."""
        digest, _, text = mark.partition(":")
        stored = np.frombuffer(base64.b64decode(text), STORED)
        levels = stored["level"]
        return cls(digest, np.cumsum(stored["gap"], dtype=float), np.abs(levels, dtype=float), np.sign(levels))

    @classmethod
    def from_recording(cls, recording: Recording, *, sped_up: bool = True) -> "Landmarks":
        """Finds a recording's landmarks, and keeps its waveform.

        A change of speed changes which peaks stand out, so `sped_up` also finds them at three higher speeds. The start
        is enough for that, because a long recording has enough peaks that stay the same.
        """
        audio = change_rate(recording.audio, recording.sample_rate, RATE)
        waveform, peaks = _band_and_peaks(audio, RATE)
        faster = {
            speed: cls.from_mark(":" + _encode(*_band_and_peaks(audio[:_SPED_UP_SAMPLES], round(RATE * speed))))
            for speed in (_SPEEDS if sped_up else ())
        }
        stored = cls.from_mark(f"{Entry([recording], 0).audio_digest()}:{_encode(waveform, peaks)}")
        return dataclasses.replace(stored, waveform=waveform.astype(np.float16), all_times=peaks, sped_up=faster)


def marks_of(recordings: Sequence[Recording], indices: Iterable[int], cache: Path | None = None) -> list[str]:
    """Returns the marks of the given recordings. A process computes each once, unless `cache` has them already."""
    entries = entries_of(recordings)
    digests = {index: entries[index].audio_digest() for index in indices}

    def encode_all() -> dict[str, str]:
        missing = {digest: entries[index] for index, digest in digests.items() if digest not in _ENCODED}
        _ENCODED.update(zip(missing, [call.result() for call in spread(_encode_entry, missing.values())], strict=True))
        return {digest: _ENCODED[digest] for digest in digests.values()}

    if cache:
        entry = CacheEntry(cache, "landmarks", f"{hash_json(sorted(digests.values()))}.json", keep=False)
        with contextlib.suppress(InputError, OSError):  # They can do without a cache whose disk is full.
            stored = entry.read_or_build(read_json, lambda path: write_json(path, {"landmarks": encode_all()}))
            _ENCODED.update(stored["landmarks"])
    encoded = encode_all()
    return [f"{digest}:{encoded[digest]}" for digest in digests.values()]


def _band_and_peaks(audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the band of the heart sounds at `RATE`, scaled to 1, and each sample that is the largest near it."""
    x = scipy.signal.sosfiltfilt(_BAND, change_rate(audio, sample_rate, RATE), padlen=0)
    is_peak = (np.abs(x) == scipy.ndimage.maximum_filter1d(np.abs(x), 2 * PEAK_RADIUS + 1)) & (x != 0)
    return x / max(np.abs(x).max(), 1e-30), np.flatnonzero(is_peak)


def _encode(x: np.ndarray, peaks: np.ndarray) -> str:
    levels = np.round(127 + 40 * np.log10(np.abs(x[peaks])))
    peaks, levels = peaks[levels > 0], levels[levels > 0]  # Fainter ones are a filter's ringing in silence.
    stored = np.zeros(len(peaks), STORED)
    stored["gap"], stored["level"] = np.minimum(np.diff(peaks, prepend=0), 2**16 - 1), levels * np.sign(x[peaks])
    return base64.b64encode(stored.tobytes()).decode()


def _encode_entry(entry: Entry) -> str:
    recording = entry.store[entry.index]
    return _encode(*_band_and_peaks(recording.audio, recording.sample_rate))
