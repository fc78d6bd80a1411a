"""Bare samples in array and text files. Their rate comes from the file or the caller, never a guess."""

import collections
import functools
from pathlib import Path

import numpy as np

from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.lab_exports import array_exports, text_exports
from hsjax.io.lab_exports.array_files import holds_only_cells, is_array_file, read_variables
from hsjax.io.lab_exports.channels import Channel, Rank, rank_of
from hsjax.io.lab_exports.columns import (
    FEWEST_SAMPLES,
    TIME_OF_DAY,
    Block,
    Clock,
    Column,
    is_clock,
    rate_of,
    without_gaps,
)
from hsjax.io.limits import RATES, check_size

_LEAST_CORRELATION = 0.9
_BYTES_PROBED = 1 << 16

_Part = tuple[Column, list[Clock]]  # A channel within one block, and the clocks that time it.


def holds_samples(path: Path) -> bool:
    """Tells whether a file is a recording and not another table: it has a sound's rate, or nothing but one signal.

    Without a rate, it must hold no words, and either one signal or a column that is named as a sound.
    """
    try:
        if holds_only_cells(path):
            return False
        with notices.unlogged(), notices.keeping():
            blocks, has_words = _read(path, _BYTES_PROBED)
        columns, clocks = zip(*(parts[0] for parts in _signals(path, blocks)), strict=True)
    except InputError:
        return False
    try:
        rate = max(rate_of(path, column.rates, times, None) or 0 for column, times in zip(columns, clocks, strict=True))
    except InputError:  # Loading it names the cause.
        rate = max(max(column.rates, default=0) for column in columns)
    signals = [column for column in columns if rank_of(column.name) != Rank.NEVER]
    if not signals or rate >= RATES[0]:
        return bool(signals)
    if has_words or any(column.fault.startswith("line") or np.isnan(column.values).mean() > 0.01 for column in signals):
        return False
    if len(blocks[0]) > array_exports.FEW_CHANNELS and not path.suffix.lower().endswith((".mat", ".npz")):
        return False
    if any(rank_of(column.name) < Rank.UNKNOWN for column in signals):
        return True
    live = [column.values[:1_000_000] for column in signals if column.values.min() != column.values.max()]
    with np.errstate(all="ignore"):
        is_even = len({len(column.values) for column in signals}) == 1
        return is_even and (len(live) < 2 or bool((np.abs(np.corrcoef(live)) > _LEAST_CORRELATION).all()))


def decode(path: Path, file_rate: int | None) -> list[Channel]:
    """Lists the signals, whose values are as they are stored. Clocks are not among them."""
    return [
        Channel(
            parts[0][0].name,
            functools.partial(_join, path, parts, file_rate),
            any(map(_is_usable, parts)),
            functools.partial(_join_exact, path, parts, file_rate),
        )
        for parts in _signals(path, _read(path)[0])
    ]


def _read(path: Path, size: int = -1) -> tuple[list[Block], bool]:
    with open(path, "rb") as file:
        start = file.read(256)
    if is_array_file(path, start):
        return array_exports.as_blocks(path, read_variables(path, start)), False
    return text_exports.read_blocks(path, size=size)


def _signals(path: Path, blocks: list[Block]) -> list[list[_Part]]:
    """Returns each channel's part in each block."""
    channels: dict[tuple[str, int], list[_Part]] = {}
    for block in blocks:
        block = [column._replace(values=without_gaps(*column[:2])) for column in block]
        keeps_time = [is_clock(column.name, column.values) for column in block]
        clocks = [Clock(*column[:2]) for column, keeps in zip(block, keeps_time, strict=True) if keeps]
        signals = [c for c, keeps in zip(block, keeps_time, strict=True) if not keeps and c.name != TIME_OF_DAY]
        if len(clocks) > 1 and signals and not any(column.name or column.rates for column in signals):
            raise InputError(f"{path}: holds rows of start and end, and no samples")
        seen: collections.Counter[str] = collections.Counter()
        for column in signals:
            seen[column.name] += 1
            matching = [clock for clock in clocks if len(clock.values) == len(column.values)]
            channels.setdefault((column.name, seen[column.name]), []).append((column, matching))
    if not any(len(column.values) >= FEWEST_SAMPLES for parts in channels.values() for column, _ in parts):
        raise InputError(f"{path}: not readable as audio, and holds no column of {FEWEST_SAMPLES} samples or more")
    return list(channels.values())


def _is_usable(part: _Part) -> bool:
    column, _ = part
    is_too_slow = bool(column.rates) and max(column.rates) < RATES[0]
    return not is_too_slow and int(np.count_nonzero(~np.isnan(column.values))) >= FEWEST_SAMPLES


def _join(path: Path, parts: list[_Part], file_rate: int | None) -> tuple[np.ndarray, int]:
    """Joins the blocks that have the rate at which most was recorded."""
    by_rate: dict[int, list[np.ndarray]] = {}
    for part in [part for part in parts if _is_usable(part)] or parts[:1]:
        values, rate = _timed(path, *part, file_rate)
        by_rate.setdefault(round(rate), []).append(values)
    rate = max(by_rate, key=lambda rate: sum(map(len, by_rate[rate])) / rate)
    kept = by_rate[rate]
    check_size(path, rate, sum(map(len, kept)) / rate)
    if len(kept) > 1:
        joins = ", ".join(f"{count / rate:.1f}" for count in np.cumsum([len(values) for values in kept[:-1]])[:10])
        notices.warn(path, f"its {len(kept)} blocks were recorded apart, and are joined end to end at {joins} s")
    if len(kept) < len(parts):
        notices.warn(
            path, f"{len(parts) - len(kept)} of its {len(parts)} blocks are left out, as empty or not at {rate} Hz"
        )
    with np.errstate(over="ignore"):
        return np.concatenate(kept, dtype=np.float32, casting="unsafe"), rate


def _join_exact(path: Path, parts: list[_Part], file_rate: int | None) -> tuple[np.ndarray, float]:
    """Joins all blocks, with a value for each row."""
    parts = [part for part in parts if len(part[0].values)] or parts[:1]
    rates = [_row_rate(path, *part, file_rate) for part in parts]
    if len({round(rate) for rate in rates}) > 1:
        raise InputError(f"{path}: the rate of {parts[0][0].name or 'a channel'} differs between blocks; export one")
    with np.errstate(over="ignore"):
        return np.concatenate([_in_every_row(column.values) for column, _ in parts]).astype(np.float32), rates[0]


def _in_every_row(values: np.ndarray) -> np.ndarray:
    """Interpolates a slower channel, which fills every few rows. A longer gap than its step stays NaN."""
    rows, filled = np.arange(len(values)), np.flatnonzero(~np.isnan(values))
    if len(filled) < 2 or (step := np.diff(filled).min()) == 1:
        return values
    since = rows - filled[np.maximum(np.searchsorted(filled, rows, side="right") - 1, 0)]
    return np.where(np.abs(since) < step, np.interp(rows, filled, values[filled]), np.nan)


def _row_rate(path: Path, column: Column, clocks: list[Clock], file_rate: int | None) -> float:
    if column.fault:
        raise InputError(f"{path}{', ' if column.fault.startswith('line') else ': '}{column.fault}")
    if not (rate := rate_of(path, column.rates, clocks, file_rate)):
        raise InputError(f"{path}: does not state its sample rate; give --sample_rate=HZ, or file_rate= to load_audio")
    return rate


def _timed(path: Path, column: Column, clocks: list[Clock], file_rate: int | None) -> tuple[np.ndarray, float]:
    """Returns the values and their rate. A slower channel fills every few rows, and a shorter one only the first."""
    values, rate = column.values, _row_rate(path, column, clocks, file_rate)
    if (is_empty := np.isnan(values)).any():
        filled = np.flatnonzero(~is_empty)
        steps = np.diff(filled)
        if not len(steps) or steps.min() != steps.max():
            raise InputError(
                f"{path}: some samples are not finite, or missing; the first is number {is_empty.argmax() + 1}"
            )
        if len(filled) + 1 < len(values) / steps[0]:
            notices.warn(
                path, f"only {len(filled) * steps[0] / rate:.1f} s of its {len(values) / rate:.1f} s have samples"
            )
        values, rate = values[filled], rate / steps[0]
    check_size(path, rate, len(values) / rate)
    return values, rate
