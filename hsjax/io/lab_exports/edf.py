"""EDF and BDF files, whose channels each have a name and a rate."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import require
from hsjax.io import notices
from hsjax.io.lab_exports.channels import Channel
from hsjax.io.limits import RATES, check_size, refusing_damage, truncated

_BDF = b"\xffBIOSEMI"
_RECORD_COUNT, _SIGNAL_COUNT = slice(236, 244), slice(252, 256)
_KIND = "EDF or BDF file"


def is_edf(start: bytes) -> bool:
    """Tells an EDF or BDF file by its first bytes, which could pass for text."""
    return start.startswith(_BDF) or bool(re.match(rb"0 {7}[^\n]{160}(..[.:/-]..[.:/-]..){2}", start))


def decode(path: Path) -> list[Channel]:
    """Lists the signals, in their physical units. Annotations are not among them."""
    edfio = require("edfio", f"{path}: reading it")
    with refusing_damage(path, _KIND):
        with open(path, "rb") as file:
            is_bdf = file.read(len(_BDF)) == _BDF
        reader: Any = edfio.read_bdf if is_bdf else edfio.read_edf
        record = reader(_whole_records(path, 3 if is_bdf else 2), header_encoding="latin-1")
        if record.reserved[3:5] == "+D" and not record.is_continuous:
            notices.warn(path, "it was recorded with pauses, and the parts are joined end to end")
        return [
            Channel(
                signal.label.strip(),
                functools.partial(_read, path, record, signal),
                signal.sampling_frequency >= RATES[0],
                functools.partial(_read_exact, path, record, signal),
            )
            for signal in record.signals
        ]


def _read(path: Path, record: Any, signal: Any) -> tuple[np.ndarray, int]:
    samples, rate = _read_exact(path, record, signal)
    check_size(path, rate, 0)
    return samples, round(rate)


def _read_exact(path: Path, record: Any, signal: Any) -> tuple[np.ndarray, float]:
    with refusing_damage(path, _KIND):
        check_size(path, max(signal.sampling_frequency, RATES[0]), record.duration)
        is_calibrated = signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max
        return (signal.data if is_calibrated else signal.digital).astype(np.float32), signal.sampling_frequency


def _whole_records(path: Path, sample_bytes: int) -> Path | bytes:
    """Refuses a header that contradicts the file's length, which edfio would pass over. An unset count is filled in."""
    with open(path, "rb") as file:
        header = file.read(256)
        count = max(int(header[_SIGNAL_COUNT]), 0)
        header += file.read(256 * count)
    sizes = [int(header[at : at + 8]) for at in range(256 + 216 * count, 256 + 224 * count, 8)]
    if min(sizes, default=0) < 1:
        raise truncated(path, "its header lists a signal without samples, or none at all")
    present, spare = divmod(path.stat().st_size - len(header), sample_bytes * sum(sizes))
    stated = int(header[_RECORD_COUNT])
    if not present or 0 < stated != present:
        raise truncated(path, f"its header states {stated} data records, and it holds {present}")
    if stated == present and not spare:
        return path
    content = bytearray(path.read_bytes()[: -spare or None])
    content[_RECORD_COUNT] = b"%-8d" % present
    return bytes(content)
