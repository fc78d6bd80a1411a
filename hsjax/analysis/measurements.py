"""Tables of measurements, with a row per beat or per recording."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, cast

import numpy as np

from hsjax.analysis.analyzer import read_and_analyze
from hsjax.analysis.beats import table as beat_table
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.data import Recording
from hsjax.data.recording_input import Audio, is_collection
from hsjax.errors import InputError
from hsjax.io import notices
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
) -> "pd.DataFrame":
    """Measures the timing, loudness and pitch of each beat's sounds, and of any murmur. Not for clinical use.

    A column's name ends in its unit, and docs/analyze.md defines each. NaN means that a value cannot be measured.
    A recording in which no heart is found has no beats, and a warning says why.

    Args:
        source: As for `analyze`. A list gives one table, whose first column, `file`, holds each item's path or name,
            or its position in the list if it is an array.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        per: `beat` gives a row per beat. `recording` gives a row per recording, with the medians over its beats and
            the time-domain heart rate variability.
        model: As for `analyze`. It finds the beats, and says whether there is a murmur.
        channel: As for `analyze`.

    Raises:
        InputError: The audio is unreadable, not finite, or shorter than a second.

    Examples:
        >>> from hsjax.data import simulate
        >>> beats = measure(simulate(0, heart_rate=60, variability=0))
        >>> round(beats["interval_ms"].median(), -1).item()
        1000.0
    """
    import pandas as pd  # It takes long to import, and `hsjax analyze` does without it.

    if per not in COLUMNS:
        raise InputError(f"per must be 'beat' or 'recording', got {per!r}")
    bundle = as_bundle(model)
    if not is_collection(source):
        columns = measure_columns(cast(Audio, source), sample_rate, per, bundle, channel)
        if per == "recording":
            return pd.DataFrame(columns)
        return pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns))  # One block is quicker.
    tables = []
    for position, item in enumerate(cast(Sequence[Audio], source)):
        file: str | int = position
        if isinstance(item, str | os.PathLike | Recording):
            file = item.info.name if isinstance(item, Recording) else os.fspath(item)
        name = f"recording {file}" if isinstance(file, int) else None
        tables.append(pd.DataFrame({"file": file, **measure_columns(item, sample_rate, per, bundle, channel, name)}))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["file", *COLUMNS[per]])


@standard_numerics()
def measure_columns(
    source: Audio,
    sample_rate: int | None,
    per: Per,
    model: Bundle,
    channel: int | str | None = None,
    name: str | None = None,
) -> dict[str, np.ndarray]:
    """Returns the columns that `measure` gives for one recording. `name` is what messages call it."""
    recording, analysis = read_and_analyze(source, sample_rate, model, model.present_above, name=name, channel=channel)
    columns = beat_table.measure_beats(recording, analysis)
    if not len(columns["s1_time_s"]):
        notices.warn(recording.info.name, f"no beat can be measured: {analysis.note or 'none is whole'}")
    columns = _rounded(columns)
    return _rounded(_summarize(columns)) if per == "recording" else columns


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
