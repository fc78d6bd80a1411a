"""A physiological heart sound simulator, for demos and tests. Scores on it say nothing about real patients."""

import numpy as np
import scipy

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError

# Each murmur's phase (2 systole, 4 diastole), its band in Hz, and its loudness at five evenly spaced times.
MURMURS = {
    "holosystolic": (2, (100, 420), (0.9, 1, 1, 1, 0.9)),  # Mitral regurgitation.
    "ejection": (2, (80, 320), (0, 0.6, 1, 0.5, 0)),  # Aortic stenosis.
    "late_systolic": (2, (120, 400), (0, 0, 0.1, 0.8, 1)),  # Mitral valve prolapse.
    "early_diastolic": (4, (150, 440), (1, 0.6, 0.2, 0, 0)),  # Aortic regurgitation.
    "rumble": (4, (40, 140), (0, 0.7, 0.6, 0.6, 1)),  # Mitral stenosis.
}
_BREATHS_PER_SECOND = 0.25
# Each wave's state (1 S1, 3 S2), its centre's delay after that state's start and its width in seconds, and its mV.
_ECG_WAVES = {
    "P": (1, -0.15, 0.02, 0.15),
    "Q": (1, -0.025, 0.008, -0.1),
    "R": (1, 0.0, 0.01, 1.0),
    "S": (1, 0.025, 0.008, -0.2),
    "T": (3, -0.04, 0.035, 0.3),
}
_ECG_NOISE_MV = 0.01


def simulate(
    seed: int,
    *,
    seconds: float = 8.0,
    sample_rate: int = 2000,
    heart_rate: float = 72.0,
    variability: float = 0.03,
    murmur: str | None = None,
    murmur_level: float = 0.2,
    snr_db: float = 25.0,
) -> Recording:
    """Simulates one recording, with its exact segmentation and an ECG, which shows no disease.

    S1 and S2 each have two valve components, and breathing widens the split of S2. Systole shortens less than
    diastole as the rate rises.

    Args:
        seed: Fixes the phase, the timbre and the noise.
        seconds: Duration.
        sample_rate: In Hz, at least 1000.
        heart_rate: Mean beats per minute, from 20 to 240.
        variability: Relative standard deviation of the cycle length, partly in step with breathing.
        murmur: A key of `MURMURS`, or None.
        murmur_level: The murmur's greatest RMS relative to the amplitude of S1.
        snr_db: Power of the heart sounds over that of the background.

    Examples:
        >>> simulate(0, seconds=2).audio.shape
        (4000,)
    """
    if murmur is not None and murmur not in MURMURS:
        raise InputError(f"murmur must be one of {tuple(MURMURS)} or None, got {murmur!r}")
    if not 20 <= heart_rate <= 240 or sample_rate < 1000 or seconds <= 0:
        raise InputError(f"cannot simulate {seconds} s of {heart_rate} bpm at {sample_rate} Hz")
    rng = np.random.default_rng(seed)
    time = np.arange(round(seconds * sample_rate)) / sample_rate
    segments = _beat_times(rng, seconds, 60 / heart_rate, variability)
    pitch = {1: rng.uniform(45, 70), 3: rng.uniform(70, 110)}
    loudness = {1: 1.0, 3: rng.uniform(0.6, 1.1)}

    audio, murmur_envelope = np.zeros_like(time), np.zeros_like(time)
    for start, end, state in segments:
        span = slice(*np.searchsorted(time, (start, end)))
        progress = (time[span] - start) / (end - start)
        if state in pitch:
            split = 0.2 + (0.08 * np.sin(2 * np.pi * _BREATHS_PER_SECOND * start) if state == 3 else 0)
            for centre, gain, ratio in (0.42, 1.0, 1.0), (0.42 + split, 0.5, 1.3):
                carrier = np.sin(2 * np.pi * ratio * pitch[state] * (time[span] - start) + rng.uniform(0, 0.5))
                audio[span] += loudness[state] * gain * np.exp(-0.5 * ((progress - centre) / 0.14) ** 2) * carrier
        elif murmur and state == MURMURS[murmur][0]:
            murmur_envelope[span] = np.interp(progress, np.linspace(0, 1, 5), MURMURS[murmur][2])

    background = _band_noise(rng, len(time), (20, 0.4 * sample_rate), sample_rate, order=1)
    audio += background * np.sqrt(np.mean(audio**2)) * 10 ** (-snr_db / 20)
    if murmur:
        audio += murmur_level * murmur_envelope * _band_noise(rng, len(time), MURMURS[murmur][1], sample_rate, order=4)
    ecg = _ecg(rng, time, segments)
    segments[:, :2] = segments[:, :2].clip(0, seconds)
    return Recording(
        RecordInfo(f"simulated_{seed}"),
        (0.8 * audio / max(np.abs(audio).max(), 1e-9)).astype(np.float32),
        sample_rate,
        segments[segments[:, 1] > segments[:, 0]].astype(np.float32),
        ecg,
    )


def _ecg(rng: np.random.Generator, time: np.ndarray, segments: np.ndarray) -> np.ndarray:
    ecg = rng.normal(0, _ECG_NOISE_MV, len(time))
    for state, delay, width, height in _ECG_WAVES.values():
        for centre in segments[segments[:, 2] == state, 0] + delay:
            span = slice(*np.searchsorted(time, (centre - 4 * width, centre + 4 * width)))
            ecg[span] += height * np.exp(-0.5 * ((time[span] - centre) / width) ** 2)
    return ecg.astype(np.float32)


def _beat_times(rng: np.random.Generator, seconds: float, cycle: float, variability: float) -> np.ndarray:
    s1_to_s2 = min(0.36 * cycle**0.6, 0.56 * cycle)
    s1, s2 = min(0.12, 0.45 * s1_to_s2), min(0.095, 0.36 * s1_to_s2)
    rows, start = [], -rng.uniform(0, cycle)
    while start < seconds:
        swing = np.sin(2 * np.pi * _BREATHS_PER_SECOND * start) + rng.normal(0, np.sqrt(0.5))
        length = max(cycle * (1 + variability * swing), s1_to_s2 + s2 + 0.02)
        edges = start + np.array([0, s1, s1_to_s2, s1_to_s2 + s2, length])
        rows += [(edges[i], edges[i + 1], i + 1) for i in range(4)]
        start += length
    return np.array(rows)


def _band_noise(rng: np.random.Generator, size: int, band: tuple[float, float], rate: int, *, order: int) -> np.ndarray:
    noise = scipy.signal.sosfilt(
        scipy.signal.butter(order, band, "bandpass", fs=rate, output="sos"), rng.normal(size=size)
    )
    return noise / np.sqrt(np.mean(noise**2))
