"""The intervals of `hsjax.measure` beside the R-R intervals that WFDB's XQRS detector finds in a synchronous ECG."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.signal
import tqdm
import wfdb.processing

import hsjax
from hsjax import data
from hsjax.analysis.measurements import heart_rate_variability
from hsjax.analysis.model.bundle import shipped

_DETECTOR_RATE = 250
_ALIKE_ABOVE, _CLEAN_SHARE = 0.9, 0.9
_EARLIEST_S1 = 0.05  # Seconds before its R peak.


def r_peaks(ecg: np.ndarray, rate: int) -> tuple[np.ndarray, bool]:
    """Returns the times of the R peaks, and whether the ECG is clean: nine QRS complexes in ten resemble the median."""
    index = np.arange(len(ecg))
    is_valid = np.isfinite(ecg) & (index >= 0.05 * rate)  # Each record starts with a step.
    band = scipy.signal.butter(2, (5, 30), "bandpass", fs=rate, output="sos")
    x = scipy.signal.sosfiltfilt(band, np.interp(index, index[is_valid], ecg[is_valid]))
    step, reach = rate // _DETECTOR_RATE, rate // 20
    found = step * wfdb.processing.xqrs_detect(x[::step] / np.percentile(np.abs(x), 99), rate / step, verbose=False)
    found = found[(found >= 3 * reach) & (found < len(x) - 3 * reach)].astype(int)
    if len(found) < 2:
        return found / rate, False

    def around(centres: np.ndarray, reach: int) -> np.ndarray:
        return x[centres[:, None] + np.arange(-reach, reach + 1)]

    typical = np.median(around(found, reach), axis=0)
    peaks = found - reach + (np.sign(typical[np.abs(typical).argmax()]) * around(found, reach)).argmax(axis=1)
    complexes = around(peaks, 2 * reach)
    likeness = np.corrcoef(np.median(complexes, axis=0), complexes)[0, 1:]
    return peaks / rate, bool(np.mean(likeness > _ALIKE_ABOVE) >= _CLEAN_SHARE)


def compare(data_dir: str, folds: Sequence[str]) -> pd.DataFrame:
    """Returns a row per R-R interval. A second S1 within one gets another row, so a false beat counts as an error."""
    dataset, parts = data.load_dataset(data.DataConfig("cinc2016", data_dir)), []
    chosen = [index for index, info in enumerate(dataset.infos) if info.source == "a" and info.fold in folds]
    members = {fold: shipped().member(fold) for fold in shipped().rules}
    for recording in (dataset.recordings[index] for index in tqdm.tqdm(chosen, unit="rec", disable=None)):
        if np.isfinite(recording.ecg).sum() < recording.sample_rate:
            continue
        peaks, is_clean = r_peaks(recording.ecg, recording.sample_rate)
        reference = pd.DataFrame({"rr_ms": 1000 * np.diff(peaks)}).rename_axis("beat").reset_index()
        unseen = members.get(recording.info.fold)  # The other members were trained on its states.
        beats = hsjax.measure(recording, model=unseen).dropna(subset="interval_ms")
        beats["beat"] = np.searchsorted(peaks, beats["s1_time_s"] + _EARLIEST_S1) - 1
        both = reference.merge(beats[["beat", "interval_ms"]], how="left", on="beat")
        parts.append(both.assign(id=recording.info.name, clean_ecg=int(is_clean)))
    if not parts:
        raise hsjax.InputError(f"{data_dir}: no record of subset a in folds {', '.join(folds)} has an ECG")
    return pd.concat(parts)[["id", "clean_ecg", "beat", "rr_ms", "interval_ms"]].round(2)


def table(intervals: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Returns the header and the rows."""
    clean, everything = _scores(intervals[intervals["clean_ecg"] == 1]), _scores(intervals)
    return ["Against the ECG", "Clean ECGs", "All ECGs"], [[name, clean[name], everything[name]] for name in clean]


def _scores(intervals: pd.DataFrame) -> dict[str, str]:
    errors = (intervals["interval_ms"] - intervals["rr_ms"]).abs().dropna()
    beats = intervals.drop_duplicates(["id", "beat"])
    ours, theirs = (
        pd.DataFrame(heart_rate_variability(values.to_numpy()) for _, values in rows.groupby("id")[name])
        for rows, name in ((intervals, "interval_ms"), (beats, "rr_ms"))
    )
    gaps = (ours - theirs).abs().quantile([0.5, 0.9])
    return {
        "Recordings": f"{len(theirs):,}",
        "R-R intervals": f"{len(beats):,}",
        "Measured": f"{beats['interval_ms'].notna().mean():.1%}",
        "Median error of `interval_ms`": f"{errors.median():.1f} ms",
        "Within 5 ms": f"{(errors <= 5).mean():.1%}",
        "Off by over 50 ms": f"{(errors > 50).mean():.1%}",
        **{
            f"Error of `{name}`: median; 90th percentile": "{:.1f}; {:.1f}".format(*gaps[name])
            for name in ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_percent")
        },
    }
