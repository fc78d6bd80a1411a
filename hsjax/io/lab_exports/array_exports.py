"""The signals among a file's variables, plain or as LabChart and AcqKnowledge export them."""

import re
from pathlib import Path

import numpy as np

from hsjax.errors import InputError
from hsjax.io.lab_exports.array_files import Variables
from hsjax.io.lab_exports.channels import MOST_CHANNELS
from hsjax.io.lab_exports.columns import FEWEST_SAMPLES, Block, Column, is_clock, is_rate_name, unit_in
from hsjax.io.limits import RATES, truncated

FEW_CHANNELS = 8  # A wider matrix beside a narrower one is more likely a spectrogram.
_NAMES = re.compile(r"labels?|titles?|(ch(an(nel)?)?_?)?names|channels|ch(an(nel)?)?_?labels", re.IGNORECASE)
_INTERVALS = "isi", "dt", "interval", "tinterval", "sampleinterval", "samplinginterval"


def as_blocks(path: Path, variables: Variables) -> list[Block]:
    """Gives each signal its name, and the rate that is stated nearest to it."""
    if {"data", "datastart", "dataend", "samplerate"} <= set(variables):
        return _labchart(path, variables)
    if numbers := [name[10:] for name in variables if re.fullmatch(r"data_block\d+", name)]:  # LabChart before 7.2.
        parts = ({k.rpartition("_")[0]: v for k, v in variables.items() if k.endswith(f"_block{n}")} for n in numbers)
        blocks = {
            int(n): _columns({"time": part.pop("ticktimes", np.zeros(0)), **part})
            for n, part in zip(numbers, parts, strict=True)
        }
        return [blocks[number] for number in sorted(blocks)]
    return [_columns(variables)]


def _columns(variables: Variables) -> Block:
    narrow: Block = []
    wide: Block = []
    scalars = {name: value for name, value in variables.items() if value.size == 1 or value.dtype.kind == "U"}
    for name, stored in variables.items():
        values = np.squeeze(stored)
        if values.dtype.kind == "U" or values.ndim not in (1, 2) or max(values.shape) < FEWEST_SAMPLES:
            continue
        table = np.atleast_2d(values)
        if len(table := table.T if len(table) > table.shape[1] else table) <= MOST_CHANNELS:
            names, rates = _names(scalars, name, len(table)), _rates(scalars, name)
            columns = [
                Column(title, row, rates) for title, row in zip(names or [name] * len(table), table, strict=True)
            ]
            if len(table) == 1 and is_clock(name, table[0]):
                columns = [Column(name, table[0])]
            (narrow if names or len(table) <= FEW_CHANNELS else wide).extend(columns)
    return narrow + wide * all(is_clock(*column[:2]) for column in narrow)


def _names(scalars: Variables, name: str, count: int) -> list[str]:
    """Finds the list of names that lies beside a matrix. A single signal takes it only if its name says nothing."""
    home, _, field = name.rpartition(".")
    for key, value in scalars.items():
        is_beside = key.rpartition(".")[0] == home and _NAMES.fullmatch(key.rpartition(".")[2])
        is_wanted = count > 1 or (field in ("data", "values") and key.rpartition(".")[2] != "label")
        if is_beside and is_wanted and value.dtype.kind == "U" and value.size == count:
            return [str(title).strip(" \0") for title in value.flat]
    return []


def _rates(scalars: Variables, name: str) -> frozenset[float]:
    """Finds a signal's rates: in a variable named after it, such as `pcg_fs`, or else in the nearest structure."""
    home, _, field = name.rpartition(".")
    numbers = {key: float(value.item()) for key, value in scalars.items() if value.dtype.kind != "U"}
    beside = {key.rpartition(".")[2].lower(): x for key, x in numbers.items() if key.rpartition(".")[0] == home}
    field = field.lower()
    if named := [x for key, x in beside.items() if field and field in key and is_rate_name(key.replace(field, "", 1))]:
        return frozenset(named)
    while True:
        within = {key: x for key, x in numbers.items() if not home or key.startswith(f"{home}.")}
        if rates := [x for key, x in within.items() if is_rate_name(key.rpartition(".")[2])]:
            return frozenset(rates)
        for key, interval in within.items():
            if interval > 0 and key.rpartition(".")[2].lower().replace("_", "") in _INTERVALS:
                unit = unit_in(str(scalars.get(f"{key}_units", "")))
                if unit or (interval <= 1 / RATES[0] and f"{key}_units" not in scalars):
                    return frozenset([1 / (interval * (unit or 1))])
        if not home:
            return frozenset()
        home = home.rpartition(".")[0]


def _labchart(path: Path, variables: Variables) -> list[Block]:
    """Splits a LabChart export into its blocks and channels.

    All samples lie end to end in `data`. The other variables have a row per channel and a column per block.
    """
    data, titles = variables["data"].ravel(), [str(x).strip(" \0") for x in variables.get("titles", np.zeros(0)).flat]
    count = len(titles) or len(np.atleast_1d(variables["datastart"]))
    given = {"scaleoffset": np.zeros(1), "scaleunits": np.ones(1)} | variables
    try:
        starts, ends, rates, offsets, scales = np.broadcast_arrays(
            *(
                given[name].astype(float).reshape(count if given[name].size > 1 else 1, -1)
                for name in ("datastart", "dataend", "samplerate", "scaleoffset", "scaleunits")
            )
        )
    except ValueError as error:
        raise InputError(f"{path}: its titles, datastart, dataend and samplerate do not fit together") from error
    is_filled = starts > 0
    if not ((starts <= ends + 1) & (ends <= len(data)))[is_filled].all() or (ends - starts)[is_filled].sum() > len(
        data
    ):
        raise truncated(path, f"datastart and dataend do not fit its {len(data)} samples")

    def column(at: tuple[int, int]) -> Column:
        values = data[int(starts[at]) - 1 : int(ends[at])] if is_filled[at] else data[:0]
        values = (values + offsets[at]) * scales[at] if "scaleunits" in variables else values
        return Column(titles[at[0]] if titles else "", values, frozenset([float(rates[at])]))

    return [[column((row, block)) for row in range(len(starts))] for block in range(starts.shape[1])]
