"""WFDB records: a `.hea` header, and the signal files or segments that it names."""

import functools
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError, require
from hsjax.io import notices
from hsjax.io.lab_exports.channels import Channel
from hsjax.io.limits import RATES, check_size, check_unpacked, refusing_damage

_BRIEF_SECONDS = 0.005
_KIND = "WFDB record"


def named_files(header: Path) -> set[str]:
    """Returns the names of a header's signal files, and of its segments' headers."""
    return set(listed_files(header))


def listed_files(header: Path) -> list[str]:
    """Returns each signal's file, or each segment's header, in order."""
    lines = [line.split() for line in header.read_text("ascii", "replace").splitlines() if line.strip("\t ")]
    first, *rest = [words[0] for words in lines if words and not words[0].startswith("#")] or [""]
    return [f"{name}.hea" if "/" in first else name for name in rest]


def decode(path: Path) -> list[Channel]:
    """Lists the signals, each at its own rate."""
    wfdb = require("wfdb", f"{path}: reading it")
    record = path.absolute().with_suffix("")  # An absolute path is never taken for a URL.
    with refusing_damage(path, _KIND):
        header = wfdb.rdheader(str(record))
        names = header.seg_name if isinstance(header, wfdb.MultiRecord) else ()
        segments = {name: wfdb.rdheader(str(record.with_name(name))) for name in names if name != "~"}
        first = next(iter(segments.values()), header)  # It lists every signal, if they vary.
        return [
            Channel(
                name or "",
                functools.partial(_read, path, record, header, segments, index),
                header.fs * first.samps_per_frame[index] >= RATES[0],
                functools.partial(_read_signal, path, record, header, segments, index, is_sound=False),
            )
            for index, name in enumerate(first.sig_name)
        ]


def _read(path: Path, record: Path, header: Any, segments: dict[str, Any], channel: int) -> tuple[np.ndarray, int]:
    """Reads one signal and its rate. Gaps become straight lines, with a warning."""
    samples, rate = _read_signal(path, record, header, segments, channel, is_sound=True)
    gaps = np.isnan(samples)
    if gaps.all():
        raise InputError(f"{path}: holds no valid sample")
    if gaps.any():
        notices.warn(path, f"{gaps.sum() / rate:.2f} s are marked as missing, and count as silence")
        samples[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), samples[~gaps])
    return samples, round(rate)


def _read_signal(
    path: Path, record: Path, header: Any, segments: dict[str, Any], channel: int, *, is_sound: bool
) -> tuple[np.ndarray, float]:
    """Reads one signal with its gaps. One that is no sound may be slow, and none of its marked samples is restored."""
    with refusing_damage(path, _KIND):
        if segments:
            return _read_segments(path, record, header, segments, channel, is_sound)
        return _read_channel(path, record, header, channel, is_sound)


def _read_segments(
    path: Path, record: Path, header: Any, segments: dict[str, Any], channel: int, is_sound: bool
) -> tuple[np.ndarray, float]:
    first = next(iter(segments.values()))
    name, per_frame = first.sig_name[channel], first.samps_per_frame[channel]
    rate, parts = header.fs * per_frame, []
    check_size(path, rate if is_sound else max(rate, RATES[0]), sum(header.seg_len) / header.fs)
    check_unpacked(
        path,
        4 * per_frame * sum(n for segment, n in zip(header.seg_name, header.seg_len, strict=True) if segment == "~"),
    )
    for segment, length in zip(header.seg_name, header.seg_len, strict=True):
        segment_header = segments.get(segment)
        if not length or not segment_header or name not in segment_header.sig_name:
            parts.append(np.full(length * per_frame, np.nan, np.float32))
            continue
        index = channel if header.layout == "fixed" else segment_header.sig_name.index(name)
        samples, segment_rate = _read_channel(path, record.with_name(segment), segment_header, index, is_sound)
        if segment_rate != rate:
            raise InputError(f"{path}: its segment {segment} has a rate of {segment_rate:g} Hz, and not {rate:g}")
        parts.append(samples)
    return np.concatenate(parts), rate


def _read_unknown_length(
    path: Path, record: Path, header: Any, channel: int, is_sound: bool
) -> tuple[np.ndarray, float]:
    """Reads a copy of a record without its length of 0. Both mean unknown, but wfdb knows only an absent one for it."""
    import wfdb

    text = Path(f"{record}.hea").read_text("ascii", "ignore")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, record.name)
        first_line = re.compile(r"^([ \t]*[^#\s]\S*[ \t]+\S+[ \t]+\S+).*", re.MULTILINE)
        Path(f"{copy}.hea").write_text(first_line.sub(r"\1", text, count=1), "ascii")
        for name in {header.file_name[0], header.file_name[channel]}:  # The first file's size gives the length.
            shutil.copyfile(record.with_name(name), copy.with_name(name))
        return _read_channel(path, copy, wfdb.rdheader(str(copy)), channel, is_sound)


def _read_channel(path: Path, record: Path, header: Any, channel: int, is_sound: bool) -> tuple[np.ndarray, float]:
    """Reads one signal of one segment, and restores clipped samples, which have WFDB's value for a missing one."""
    import wfdb

    if header.sig_len == 0:
        return _read_unknown_length(path, record, header, channel, is_sound)
    rate = header.fs * header.samps_per_frame[channel]
    check_size(path, rate if is_sound else max(rate, RATES[0]), (header.sig_len or 0) / max(header.fs, 1e-9))
    options = {"channels": [channel], "smooth_frames": False}
    (samples,) = wfdb.rdrecord(str(record), return_res=32, **options).e_p_signal
    marked = np.isnan(samples)
    if is_sound and marked.any():
        (digital,) = wfdb.rdrecord(str(record), physical=False, **options).e_d_signal
        is_wav = header.file_name[channel].lower().endswith(".wav")
        for start, stop in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
            beside = np.append(digital[max(start - 1, 0) : start], digital[stop : stop + 1])
            if is_wav or stop - start <= _BRIEF_SECONDS * rate or (beside < digital[start] / 4).any():
                samples[start:stop] = (digital[start] - header.baseline[channel]) / header.adc_gain[channel]
    return samples, rate
