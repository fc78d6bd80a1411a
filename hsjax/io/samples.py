"""Bare samples in MATLAB, NumPy and text files. Their rate comes from the file or the caller, never a guess."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError
from hsjax.io.channels import sound_channel
from hsjax.io.limits import RATES, check_size, truncated
from hsjax.io.sample_text import read_columns

_RATE_NAME = re.compile(r"(fs|sr|srate|rate|(sampl(e|ing))(rate|freq(uency)?))(hz)?")
_TIME_UNITS = {r"\b(us|µs|micros\w*)\b": 1e-6, r"\b(ms|msec|millis\w*)\b": 1e-3, r"\b(s|secs?|seconds?)\b": 1.0}
_FEWEST_SAMPLES, _MOST_CHANNELS = 100, 8
_LEAST_CORRELATION = 0.9  # Of columns that are channels of one sound.
_BYTES_PROBED = 1 << 16

Columns = list[tuple[str, np.ndarray]]


def is_array_file(path: Path, start: bytes) -> bool:
    """Tells a MATLAB or NumPy file by its first bytes. The oldest MATLAB format has no mark."""
    is_archive = start.startswith(b"PK\x03\x04") and b".npy" in start[:256]
    return is_archive or start.startswith((b"\x93NUMPY", b"MATLAB")) or path.suffix.lower() == ".mat"


def holds_samples(path: Path) -> bool:
    """Tells whether `decode` would find one signal in a file, whether or not it states its rate."""
    try:
        _signal(path, _read(path, _BYTES_PROBED)[0])
    except InputError:
        return False
    return True


def decode(path: Path, file_rate: int | None) -> tuple[np.ndarray, int]:
    """Returns the values as they are stored, with no scaling."""
    columns, stated = _read(path)
    channels = _signal(path, columns)
    clocks = [(name, values) for name, values in columns if len(values) == len(channels) and _is_clock(values)]
    for name, values in clocks:
        _require_even_steps(path, name, values)
    rate = stated or next(filter(None, (_rate_of_clock(*clock) for clock in clocks)), file_rate)
    if not rate:
        raise InputError(f"{path}: does not state its sample rate; give --sample_rate=HZ, or file_rate= to load_audio")
    check_size(path, rate, len(channels) / rate)
    with np.errstate(over="ignore"):
        return channels.astype(np.float32), round(rate)


def _read(path: Path, size: int = -1) -> tuple[Columns, float | None]:
    with open(path, "rb") as file:
        start = file.read(256)
    if not is_array_file(path, start):
        names, values, rate = read_columns(path, size=size)
        if values.shape[1] > _MOST_CHANNELS:
            raise InputError(f"{path}: has {values.shape[1]} columns; a recording has a row per sample")
        return list(zip(names, values.T, strict=True)), rate
    columns, rates = [], set()
    for name, array in _variables(path, start):
        values = np.squeeze(array)
        if not values.ndim and _RATE_NAME.fullmatch(re.sub(r"[\W_]", "", name.rpartition(".")[2].lower())):
            rates.add(float(values))
        elif values.ndim == 1 or (values.ndim == 2 and min(values.shape) <= _MOST_CHANNELS):
            table = np.atleast_2d(values)
            columns += [(name, row) for row in (table.T if len(table) > table.shape[1] else table)]
    if len(rates) > 1:
        raise InputError(f"{path}: states several rates ({', '.join(f'{rate:g}' for rate in sorted(rates))}); keep one")
    return columns, next(iter(rates), None)


def _variables(path: Path, start: bytes) -> list[tuple[str, np.ndarray]]:
    """Returns the numeric arrays, those within structures too. Nothing is unpickled."""
    import scipy.io

    def flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            for key in value:
                yield from flattened(f"{name}.{key}".lstrip("."), value[key])
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iuf":
            yield name, np.asarray(value)

    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: MATLAB's format 7.3 is not read; save it with -v7")
    try:
        with open(path, "rb") as file:
            is_numpy = start.startswith((b"\x93NUMPY", b"PK"))
            stored = np.load(file, allow_pickle=False) if is_numpy else scipy.io.loadmat(file, simplify_cells=True)
            return list(flattened("", stored))
    except Exception as error:  # Both readers raise many types.
        raise truncated(path, f"not a whole file of numbers: {error}") from error


def _signal(path: Path, columns: Columns) -> np.ndarray:
    """Returns `(time, channels)` of the one variable that is a sound."""
    variables: dict[str, list[np.ndarray]] = {}
    for name, values in columns:
        if len(values) >= _FEWEST_SAMPLES and not _is_clock(values):
            variables.setdefault(name, []).append(values)
    if not variables:
        raise InputError(f"{path}: not readable as audio, and holds no column of {_FEWEST_SAMPLES} samples or more")
    if sum(map(_is_clock, (values for _, values in columns))) > 1 and list(variables) == [""]:
        raise InputError(f"{path}: holds rows of start and end, and no samples")
    names = list(variables)
    chosen = sound_channel([name.rpartition(".")[2] for name in names])
    parts = variables[names[chosen]] if chosen is not None else [values for name in names for values in variables[name]]
    if (chosen is None and len(parts) == 1) or not _are_one_sound(parts):
        found = ", ".join(repr(name) for name in names) if any(names) else f"{len(parts)} unnamed columns"
        raise InputError(f"{path}: cannot tell which is the sound, among {found}; keep one, or name it pcg")
    return np.column_stack(parts)


def _are_one_sound(parts: list[np.ndarray]) -> bool:
    if len({len(part) for part in parts}) > 1:
        return False
    live = [part[:1_000_000] for part in parts if part.min() != part.max()]
    with np.errstate(all="ignore"):
        return len(live) < 2 or bool((np.abs(np.corrcoef(live)) > _LEAST_CORRELATION).all())


def _is_clock(values: np.ndarray) -> bool:
    return len(values) > 2 and values[-1] > values[0] and bool((values[1:] >= values[:-1]).all())


def _step(values: np.ndarray) -> float:
    return (float(values[-1]) - float(values[0])) / (len(values) - 1)


def _require_even_steps(path: Path, name: str, values: np.ndarray) -> None:
    """A clock may tick more slowly than the samples come, but must not skip."""
    steps = np.diff(values.astype(float))
    if steps.max() > 5 * max(_step(values), np.median(steps[steps > 0])):
        raise InputError(f"{path}: {name or 'its time'} jumps after {steps.argmax() + 1} samples; cut it there")


def _rate_of_clock(name: str, values: np.ndarray) -> float | None:
    """A clock without a unit counts only if it can be nothing but seconds."""
    words = name.lower().replace("_", " ")
    unit = next((unit for pattern, unit in _TIME_UNITS.items() if re.search(pattern, words)), None)
    if unit or _step(values) <= 1 / RATES[0]:
        return 1 / (_step(values) * (unit or 1))
    return None
