"""Simulated hearts made of tone bursts, whose times, lengths, pitches and splits are known exactly."""

from collections.abc import Callable

import numpy as np
import pandas as pd

# Each envelope runs from 0 to 1 in time, and is 0 outside.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Hann": lambda u: np.sin(np.pi * u) ** 2,
    "Gaussian": lambda u: np.exp(-0.5 * (6 * (u - 0.5)) ** 2),
    "half sine": lambda u: np.sin(np.pi * u),
    "Tukey": lambda u: np.sin(np.pi * np.minimum(2 * np.minimum(u, 1 - u), 0.5)) ** 2,
    "decaying": lambda u: (1 - np.exp(-7.5 * u)) * np.exp(-3.75 * u) * np.sin(np.pi * u) / 0.24,  # As Xu et al. 2000.
}


def burst_heart(
    seed: int,
    *,
    shape: str = "Hann",
    split_ms: float = 0.0,
    heart_rate: float = 72.0,
    snr_db: float = 25.0,
    sample_rate: int = 2000,
    seconds: float = 10.0,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Returns the samples, and a row per beat with the true values of some columns of `hsjax.measure`.

    The seed draws the lengths, pitches and amplitudes, how far the pitch falls during a burst, and whether the bursts
    start in the same phase on every beat. A split S2 is two bursts of 30 to 50 ms. The noise is white.
    """
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * sample_rate)) / sample_rate
    cycle, split, audio = 60 / heart_rate, split_ms / 1000, np.zeros(len(time))
    systole, scale = 0.36 * cycle**0.6, min(1, 1.3 * cycle**0.6)
    s1_length, s2_length = scale * rng.uniform(0.07, 0.14), scale * rng.uniform(0.05, 0.11)
    s1_pitch, s2_pitch, s2_height = rng.uniform(40, 90), rng.uniform(60, 150), rng.uniform(0.5, 1.2)
    s2_length = rng.uniform(0.03, 0.05) if split else s2_length
    bursts = [(0.0, s1_length, s1_pitch, 1.0), (systole, s2_length, s2_pitch, s2_height)]
    if split:
        bursts.append((systole + split, s2_length, s2_pitch * rng.uniform(0.7, 1.2), s2_height * rng.uniform(0.4, 1)))
    fall, jitter, phases = rng.choice([0, 0.4]), rng.choice([0, 2 * np.pi]), rng.uniform(0, 2 * np.pi, len(bursts))

    onsets = 0.3 + np.cumsum(np.append(0, cycle * rng.normal(1, 0.03, round(seconds / cycle) + 2)))
    onsets = onsets[onsets + systole + split + s2_length + 0.1 < seconds]
    for onset in onsets:
        for (delay, length, pitch, height), phase in zip(bursts, phases, strict=True):
            span = slice(*np.searchsorted(time, (onset + delay, onset + delay + length)))
            u = (time[span] - onset - delay) / length
            turns = pitch * length * (u + fall * (u - u**2) / 2)
            audio[span] += height * SHAPES[shape](u) * np.sin(2 * np.pi * turns + phase + jitter * rng.uniform())
    audio += rng.normal(size=len(time)) * audio.std() * 10 ** (-snr_db / 20)
    truth = {
        "s1_onset_s": onsets,
        "interval_ms": 1000 * np.diff(onsets, append=np.nan),
        "systolic_interval_ms": 1000 * systole,
        "s1_duration_ms": 1000 * s1_length,
        "s2_duration_ms": 1000 * (split + s2_length),
        "s1_frequency_hz": s1_pitch,
        "s2_frequency_hz": np.nan if split else s2_pitch,
        "s2_split_ms": split_ms or np.nan,
    }
    return audio.astype(np.float32), pd.DataFrame(truth)
