"""The errors of `hsjax.measure` on simulated hearts: hsjax's own simulator, and tone bursts of five shapes."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import tqdm
from bursts import SHAPES, burst_heart

import hsjax
from hsjax.data import simulate
from hsjax.data.simulator import MURMURS

_FIRST_SEED = 1000  # The method was developed on lower ones.
_HEART_RATES, _NOISE_DB, _SAMPLE_RATES = (50, 70, 90, 120, 150), (5, 10, 20, 30), (2000, 4000, 8000)
_SPLITS_MS, _FASTEST_SPLIT = (30, 40, 50, 60), 120
_SIMULATOR, _MURMUR_EDGE = "`data.simulate`", 10 ** (-15 / 20)
_ERRORS = (
    "s1_duration_ms", "s2_duration_ms", "s2_split_ms", "s1_frequency_hz", "s2_frequency_hz",
    "murmur_onset_s", "murmur_duration_ms",
)  # fmt: skip
Table = tuple[list[str], list[list[str]]]


def simulated_heart(seed: int, *, murmur: str | None = None, **options: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """As `burst_heart`, from hsjax's simulator. Its two components of S2 overlap, which counts as no split."""
    heart = simulate(seed, seconds=10, murmur=murmur, **options)
    starts = heart.segments[:, 0].astype(float)
    firsts = 1 + np.flatnonzero(heart.segments[1:-4, 2] == 1)
    edges = starts[firsts[:, None] + np.arange(5)]
    lengths = np.diff(edges)
    truth = {"s1_onset_s": edges[:, 0], "s1_duration_ms": 1000 * lengths[:, 0], "s2_duration_ms": 1000 * lengths[:, 2]}
    if murmur:
        (state, _, outline), progress = MURMURS[murmur], np.linspace(0, 1, 1001)
        first, last = progress[np.interp(progress, np.linspace(0, 1, 5), outline) >= _MURMUR_EDGE][[0, -1]]
        truth["murmur_onset_s"] = edges[:, state - 1] + first * lengths[:, state - 1]
        truth["murmur_duration_ms"] = 1000 * (last - first) * lengths[:, state - 1]
    return heart.audio, pd.DataFrame(truth)


def compare() -> pd.DataFrame:
    """Returns a row per true beat: its conditions, and each measured value less the true one."""
    parts = []
    for seed, case in enumerate(tqdm.tqdm(list(_cases()), unit="rec", disable=None), start=_FIRST_SEED):
        rate = _SAMPLE_RATES[seed % len(_SAMPLE_RATES)]
        audio, truth = (burst_heart if "shape" in case else simulated_heart)(seed, sample_rate=rate, **case)
        beats = hsjax.measure(audio, sample_rate=rate).dropna(subset="s1_time_s")
        beats["murmur_onset_s"] = beats["s1_time_s"] + beats["murmur_onset_ms"] / 1000
        middles = (truth["s1_onset_s"] + truth["s1_duration_ms"] / 2000).rename("s1_time_s").to_frame()
        found = pd.merge_asof(middles, beats, on="s1_time_s", direction="nearest", tolerance=0.06)
        truth = truth.reindex(columns=_ERRORS).fillna({"s2_split_ms": 0})
        errors = (found[list(_ERRORS)] - truth).assign(murmur_onset_s=lambda table: 1000 * table["murmur_onset_s"])
        errors = errors.rename(columns={"murmur_onset_s": "murmur_onset_ms"}).round(1)
        parts.append(errors.assign(seed=seed, **{"shape": _SIMULATOR, "split_ms": 0} | case))
    return pd.concat(parts, ignore_index=True)


def tables(errors: pd.DataFrame) -> Iterator[Table]:
    """Yields the header and the rows of a table for the sounds, one for the splits, and one for the murmurs."""
    plain, murmuring = errors[errors["murmur"].isna()], errors.dropna(subset="murmur")
    single = plain[plain["split_ms"] == 0]
    names = {"shape": "{}", "snr_db": "Noise {} dB below", "heart_rate": "{} bpm"}
    groups = [
        ("All", single),
        *((name.format(key), part) for by, name in names.items() for key, part in single.groupby(by)),
    ]
    yield (
        ["Durations", "Beats", "Measured", "Median error of S1; S2 (ms)", "Within 10 ms"],
        [[name, *_durations(part)] for name, part in groups],
    )
    yield (
        ["Split", "Beats", "Reported", "Within 5 ms"],
        [[f"{split} ms" if split else "None", *_splits(part)] for split, part in plain.groupby("split_ms")],
    )
    murmur_errors = murmuring[["murmur_onset_ms", "murmur_duration_ms"]].abs().groupby(murmuring["murmur"])
    yield (
        ["Murmur", "Beats", "Measured", "Median absolute error of onset; duration (ms)"],
        [
            [
                f"`{name}`",
                f"{len(part)}",
                f"{part.notna().mean(axis=None):.0%}",
                "{:.0f}; {:.0f}".format(*part.median()),
            ]
            for name, part in murmur_errors
        ],
    )
    pitches = single[["s1_frequency_hz", "s2_frequency_hz"]].abs().quantile([0.5, 0.9])
    yield (
        ["Frequency", "Absolute error: median; 90th percentile (Hz)"],
        [[f"`{name}`", "{:.1f}; {:.1f}".format(*values)] for name, values in pitches.items()],
    )


def _cases() -> Iterator[dict[str, Any]]:
    for heart_rate, snr_db in itertools.product(_HEART_RATES, _NOISE_DB):
        common = {"heart_rate": heart_rate, "snr_db": snr_db}
        yield from [common] * 2
        yield from (common | {"shape": shape} for shape in SHAPES)
        if heart_rate <= _FASTEST_SPLIT:
            yield from (common | {"shape": shape, "split_ms": split} for shape in SHAPES for split in _SPLITS_MS)
            yield from (common | {"murmur": murmur} for murmur in MURMURS)


def _durations(errors: pd.DataFrame) -> list[str]:
    both = errors[["s1_duration_ms", "s2_duration_ms"]]
    measured, close = both.count().sum(), (both.abs() <= 10).sum().sum()
    medians = "{:+.0f}; {:+.0f}".format(*both.median()).replace("+0", "0").replace("-0", "0").replace("-", "−")
    return [f"{len(both):,}", f"{measured / both.size:.0%}", medians, f"{close / measured:.0%}"]


def _splits(errors: pd.DataFrame) -> list[str]:
    reported = errors["s2_split_ms"].dropna()
    close = f"{(reported.abs() <= 5).mean():.1%}" if errors["split_ms"].any() else ""
    return [f"{len(errors):,}", f"{len(reported) / len(errors):.1%}", close]
