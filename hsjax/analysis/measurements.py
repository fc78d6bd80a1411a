"""Tables of measurements, with a row per beat or per recording."""

import os
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np

from hsjax.analysis.analyzer import Analysis, read_and_analyze
from hsjax.analysis.beats import table as beat_table
from hsjax.analysis.beats.marked_states import MarkedStates, with_marked_states
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.analysis.state_files import StateFiles
from hsjax.data import Recording
from hsjax.data.recording_input import Audio, is_collection
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.text import format_csv
from hsjax.signal.numerics import standard_numerics

if TYPE_CHECKING:
    import pandas as pd

Per = Literal["beat", "recording"]

VARIABILITY_COLUMNS = "n_intervals", "heart_rate_bpm", "mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_percent"
_MEDIANS = tuple(name for name in beat_table.COLUMNS if not name.endswith("_s"))
COLUMNS = {"beat": beat_table.COLUMNS, "recording": ("n_beats", "n_split_beats", *VARIABILITY_COLUMNS, *_MEDIANS)}
_DECIMALS_OF_SECONDS, _DECIMALS = 5, 2
_FEWEST_INTERVALS = 2


def measure(
    source: Audio | Sequence[Audio],
    *,
    sample_rate: int | None = None,
    per: Per = "beat",
    model: Model = None,
    channel: int | str | None = None,
    states: Any = None,
) -> "pd.DataFrame":
    """Measures the timing, loudness and pitch of each beat's sounds, and of any murmur. Not for clinical use.

    A column's name ends in its unit, and docs/measuring.md defines each. NaN means that a value cannot be measured.
    A recording in which no heart is found has no beats, and a warning says why.

    Args:
        source: As for `analyze`. A list gives one table, whose first column, `file`, holds each item's path or name,
            or its position in the list if it is an array.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        per: `beat` gives a row per beat. `recording` gives a row per recording, with the medians over its beats and
            the time-domain heart rate variability.
        model: As for `analyze`. It finds the beats, and says whether there is a murmur.
        channel: As for `analyze`.
        states: Corrected states, which decide the beats instead of the model: a file such as `hsjax segment` writes, a
            folder of those, or rows of start, end and state. For a list of recordings, a folder or a list.

    Raises:
        InputError: The audio is unreadable, not finite, or shorter than a second; or its states are missing or faulty.

    Examples:
        >>> from hsjax.data import simulate
        >>> beats = measure(simulate(0, heart_rate=60, variability=0))
        >>> round(beats["interval_ms"].median(), -1).item()
        1000.0
    """
    import pandas as pd  # It takes long to import, and `hsjax analyze` does without it.

    if per not in COLUMNS:
        raise InputError(f"per must be 'beat' or 'recording', got {per!r}; hsjax.studies.measure_study has patients")
    bundle, is_list = as_bundle(model), is_collection(source)
    items = cast(Sequence[Audio], source if is_list else [source])
    files = [_file_of(item, position) for position, item in enumerate(items)]
    tables = []
    for item, file, marks in zip(items, files, _marks_of(states, files, is_list), strict=True):
        name = f"recording {file}" if is_list and isinstance(file, int) else None
        columns = measure_recording(item, sample_rate, bundle, channel, name, marks).columns(per)
        if not is_list and per == "beat":
            return pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns))  # One block is quicker.
        tables.append(pd.DataFrame({"file": file, **columns} if is_list else columns))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["file", *COLUMNS[per]])


def _file_of(item: Audio, position: int) -> str | int:
    if isinstance(item, Recording):
        return item.info.name
    return os.fspath(item) if isinstance(item, str | os.PathLike) else position


def _marks_of(states: Any, files: list[str | int], is_list: bool) -> list[MarkedStates | None]:
    """Returns each recording's states, given `measure`'s argument."""
    if states is None:
        return [None] * len(files)
    if isinstance(states, str | os.PathLike):
        if any(isinstance(file, int) for file in files) and os.path.isdir(states):
            raise InputError(f"{states}: samples have no name by which to find their states; give the file itself")
        found = StateFiles(states, [str(file) for file in files])
        return [found.read(str(file)) for file in files]
    if not is_list:
        return [MarkedStates.of(states, "states" if isinstance(files[0], int) else f"the states of {files[0]}")]
    if len(states) != len(files) or any(one is None for one in states):
        raise InputError(f"states must be a folder, or have an item for each of the {len(files)} recordings")
    return [_marks_of(one, [file], False)[0] for one, file in zip(states, files, strict=True)]


class Measured(NamedTuple):
    """One recording's columns with a value per beat, the analysis that they rest on, and the warnings about them."""

    beats: dict[str, np.ndarray]
    analysis: Analysis
    warnings: list[str]

    def columns(self, per: Per) -> dict[str, np.ndarray]:
        """Returns the columns that `measure` gives."""
        return _rounded(_summarize(self.beats)) if per == "recording" else self.beats


@standard_numerics()
def measure_recording(
    source: Audio,
    sample_rate: int | None,
    model: Bundle,
    channel: int | str | None = None,
    name: str | None = None,
    marks: MarkedStates | None = None,
) -> Measured:
    """Measures the beats that the model finds, or those of `marks`. `name` is what messages call the recording."""
    recording, analysis = read_and_analyze(source, sample_rate, model, model.present_above, name=name, channel=channel)
    with notices.keeping() as warnings:
        if marks:
            analysis = with_marked_states(analysis, marks, recording)
        columns = beat_table.measure_beats(recording, analysis, is_marked=bool(marks))
        if not len(columns["s1_time_s"]):
            notices.warn(recording.info.name, f"no beat can be measured: {analysis.note or 'none is whole'}")
    return Measured(_rounded(columns), analysis, warnings)


def format_rows(rows: Iterable[Iterable[Any]]) -> str:
    """Formats CSV in which NaN is an empty cell. `format_csv` keeps seven digits, too few for a late time."""

    def cell(value: Any) -> Any:
        return None if value != value else Decimal(str(value)) if isinstance(value, float | np.floating) else value

    return format_csv([cell(value) for value in row] for row in rows)


def _summarize(beats: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    known = {name: beats[name][~np.isnan(beats[name])] for name in _MEDIANS}
    row = {"n_beats": len(beats["s1_time_s"]), "n_split_beats": len(known["s2_split_ms"])}
    medians = {name: np.median(values) if len(values) else np.nan for name, values in known.items()}
    return {name: np.array([v]) for name, v in (row | heart_rate_variability(beats["interval_ms"]) | medians).items()}


def _rounded(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: v.round(_DECIMALS_OF_SECONDS if name.endswith("_s") else _DECIMALS) for name, v in columns.items()}


def heart_rate_variability(intervals: np.ndarray) -> dict[str, float]:
    """Returns each of `VARIABILITY_COLUMNS`, from successive intervals in ms. No difference is taken across a NaN.

    Examples:
        >>> values = heart_rate_variability(np.array([800, 860, np.nan, 1000, 980, 1000]))
        >>> values["mean_nn_ms"], round(values["rmssd_ms"], 1), round(values["pnn50_percent"])
        (928.0, 38.3, 33)
    """
    known, changes = (values[~np.isnan(values)] for values in (intervals, np.diff(intervals)))
    values = {"n_intervals": len(known), **dict.fromkeys(VARIABILITY_COLUMNS[1:], np.nan)}
    if len(known) >= _FEWEST_INTERVALS:
        mean = float(known.mean())
        values |= {"heart_rate_bpm": 60_000 / mean, "mean_nn_ms": mean, "sdnn_ms": float(known.std(ddof=1))}
    if len(changes) >= _FEWEST_INTERVALS:
        values["rmssd_ms"] = float(np.sqrt(np.mean(changes**2)))
        values["pnn50_percent"] = 100 * float(np.mean(np.abs(changes) > 50))
    return values
