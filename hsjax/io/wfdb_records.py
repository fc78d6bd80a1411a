"""WFDB records: a `.hea` header, and the signal files or segments that it names."""

from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.channels import sound_channel
from hsjax.io.limits import check_size, truncated

_BRIEF_SECONDS = 0.005


def named_files(header: Path) -> set[str]:
    """Returns the names of a header's signal files, and of its segments' headers."""
    lines = [line.split() for line in header.read_text("ascii", "replace").splitlines() if line.strip("\t ")]
    first, *rest = [words[0] for words in lines if words and not words[0].startswith("#")] or [""]
    return {f"{name}.hea" if "/" in first else name for name in rest}


def decode(path: Path) -> tuple[np.ndarray, int]:
    """Reads the channel of sound at its own rate. Gaps become straight lines, with a warning."""
    try:
        samples, rate = _read(path, path.absolute().with_suffix(""))  # An absolute path is never taken for a URL.
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: its signal file {Path(error.filename or '').name} is missing") from error
    except Exception as error:  # wfdb raises many types.
        raise truncated(path, f"not a whole WFDB record: {error}") from error
    gaps = np.isnan(samples)
    if gaps.all():
        raise InputError(f"{path}: holds no valid sample")
    if gaps.any():
        notices.warn(path, f"{gaps.sum() / rate:.2f} s are marked as missing, and count as silence")
        samples[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), samples[~gaps])
    return samples[:, None], round(rate)


def _read(path: Path, record: Path) -> tuple[np.ndarray, float]:
    import wfdb  # Slow to import, and few files need it.

    header = wfdb.rdheader(str(record))
    if not isinstance(header, wfdb.MultiRecord):
        return _read_channel(path, record, header, _channel(path, header))
    segments = {name: wfdb.rdheader(str(record.with_name(name))) for name in header.seg_name if name != "~"}
    first = next(iter(segments.values()))  # It lists every signal, if they vary.
    channel = _channel(path, first)
    name, per_frame = first.sig_name[channel], first.samps_per_frame[channel]
    rate, parts = header.fs * per_frame, []
    check_size(path, rate, sum(header.seg_len) / header.fs)
    for segment, length in zip(header.seg_name, header.seg_len, strict=True):
        own = segments.get(segment)
        if not length or not own or name not in own.sig_name:
            parts.append(np.full(length * per_frame, np.nan, np.float32))
            continue
        index = channel if header.layout == "fixed" else own.sig_name.index(name)
        samples, own_rate = _read_channel(path, record.with_name(segment), own, index)
        if own_rate != rate:
            raise InputError(f"{path}: its segment {segment} has a rate of {own_rate:g} Hz, and not {rate:g}")
        parts.append(samples)
    return np.concatenate(parts), rate


def _channel(path: Path, header: Any) -> int:
    names = [name or "" for name in header.sig_name]
    if (channel := sound_channel(names)) is None:
        raise InputError(f"{path}: no channel is named PCG, among {', '.join(map(repr, names))}")
    return channel


def _read_channel(path: Path, record: Path, header: Any, channel: int) -> tuple[np.ndarray, float]:
    """WFDB marks a missing sample by the lowest value, which a clipped sample has too."""
    import wfdb

    rate = header.fs * header.samps_per_frame[channel]
    check_size(path, rate, (header.sig_len or 0) / max(header.fs, 1e-9))
    options = {"channels": [channel], "smooth_frames": False}
    (samples,) = wfdb.rdrecord(str(record), return_res=32, **options).e_p_signal
    marked = np.isnan(samples)
    if marked.any():
        (digital,) = wfdb.rdrecord(str(record), physical=False, **options).e_d_signal
        is_wav = header.file_name[channel].lower().endswith(".wav")
        for start, stop in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
            beside = np.append(digital[max(start - 1, 0) : start], digital[stop : stop + 1])
            if is_wav or stop - start <= _BRIEF_SECONDS * rate or (beside < digital[start] / 4).any():
                samples[start:stop] = (digital[start] - header.baseline[channel]) / header.adc_gain[channel]
    return samples, rate
