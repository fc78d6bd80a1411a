"""Every feature against a float64 reference that cuts the states out one by one."""

import itertools

import antropy
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from hsjax import data, features
from hsjax.data.segments import states_at
from hsjax.features.extraction import preprocess

RECORDING = data.simulate(7, seconds=7.5, murmur="ejection", variability=0.08)
STATES = states_at(RECORDING.segments, (np.arange(375) + 0.5) / 50)
NUMBERS = {"S1": 1, "Sys": 2, "S2": 3, "Dia": 4}


def extract(x, states=STATES):
    values = features.extract(x, sample_rate=2000, states=np.pad(states, (0, 409 - len(states))))
    return dict(zip(features.NAMES, np.asarray(values), strict=True))


def reference(fuzzy_entropy):
    x = np.asarray(jax.jit(preprocess)(RECORDING.audio, 15_000), float)
    states = STATES.repeat(40)
    onsets = np.flatnonzero((states[1:] == 1) & (states[:-1] == 4)) + 1
    cycles = [
        {"cycle": x[a:b]} | {s: x[a:b][states[a:b] == n] for s, n in NUMBERS.items()}
        for a, b in itertools.pairwise(onsets)
    ]
    series = {"RR": [len(c["cycle"]) / 2000 for c in cycles]}
    for a in NUMBERS:
        series[f"Int{a}"] = [len(c[a]) / 2000 for c in cycles]
        series[f"skewness_{a}"] = [scipy.stats.skew(c[a]) for c in cycles]
        series[f"kurtosis_{a}"] = [scipy.stats.kurtosis(c[a], fisher=False) for c in cycles]
        for b in *NUMBERS, "cycle":
            series[f"Ratio_{a}{b.replace('cycle', 'RR')}"] = [len(c[a]) / len(c[b]) for c in cycles]
            series[f"Amp_{a}{b}"] = [np.abs(c[a]).mean() / np.abs(c[b]).mean() for c in cycles]
            series[f"Ratio_energy_{a}_{b}"] = [(c[a] ** 2).sum() / (c[b] ** 2).sum() for c in cycles]
    spectra = [
        scipy.signal.spectrogram(part, window="hann", nperseg=80, noverlap=40, detrend=False, mode="complex")[2]
        for part in x.reshape(3, -1)
    ]
    densities = [
        np.abs(np.fft.rfft(scipy.signal.detrend(abs(s) ** 2, type="constant"), 500)[:, 5:101]).sum(axis=0)
        for s in spectra
    ]
    series["cyclostationarity"] = [d.max() / (0.1 * d.sum()) for d in densities]
    series["peak_sharpness"] = [d.max() / np.median(d) for d in densities]

    values = {f"m_{name}": np.mean(v) for name, v in series.items()} | {
        f"sd_{name}": np.std(v, ddof=1) for name, v in series.items()
    }
    for low in range(10, 430, 10):
        band = scipy.signal.sosfilt(scipy.signal.butter(5, (low, low + 10), "bandpass", fs=2000, output="sos"), x)
        values[f"Ratio_energy_band_{low}_{low + 10}Hz"] = (band**2).sum() / (x**2).sum()
    for state, frequency in itertools.product(NUMBERS, range(20, 401, 5)):
        values[f"m_spectrum_{state}_{frequency}Hz"] = np.mean(
            [abs(np.fft.fft(c[state], 2000)[frequency]) for c in cycles]
        )
    for part, sequence in {"one": x, **{s: x[states == n] for s, n in NUMBERS.items()}}.items():
        spectrum = np.fft.fft(sequence)
        if part == "one":  # Standardising leaves nothing but rounding error at 0 Hz.
            spectrum[0] = 1
        values |= {f"cepstrum_{part}_{i}": c for i, c in enumerate(np.abs(np.fft.ifft(np.log(spectrum)))[:13])}
        values[f"sample_entropy_{part}"] = antropy.sample_entropy(sequence, metric="infinity")  # By a tree.
        padded = np.pad(sequence, (0, 15_000 - len(sequence)))
        values[f"fuzzy_measure_entropy_{part}"] = float(fuzzy_entropy(padded, length=len(sequence)))
    return values


def test_domains_have_the_papers_sizes():
    assert [len(names) for names in features.DOMAINS.values()] == [20, 12, 62, 16, 65, 308, 4, 10]
    assert len(set(features.NAMES)) == 497


@pytest.mark.slow
def test_every_feature_equals_its_reference(optimized_jit):
    actual, expected = extract(RECORDING.audio), reference(optimized_jit(features.fuzzy_measure_entropy))
    for name in features.NAMES:
        tolerance = (
            {"rel": 0.03} if name.startswith("fuzzy") else {"rel": 2e-3, "abs": 2e-3 if "cepstrum" in name else 1e-6}
        )
        assert actual[name] == pytest.approx(expected[name], **tolerance), name


def test_preprocessing_removes_drift_and_spikes_and_standardises():
    clean = np.asarray(jax.jit(preprocess)(RECORDING.audio, 15_000))
    dirty = RECORDING.audio + np.linspace(-2, 2, 15_000, dtype=np.float32)
    dirty[5000] += 20
    result = np.asarray(jax.jit(preprocess)(dirty, 15_000))
    assert result.std() == pytest.approx(1, abs=1e-3) and np.corrcoef(clean, result)[0, 1] > 0.98


def test_degenerate_recordings_give_finite_features():
    click = np.zeros(15_000, np.float32)
    click[7000] = 1
    for x, states in (0 * click, 0 * STATES), (click, STATES), (RECORDING.audio, np.ones(375, int)):
        assert np.isfinite(list(extract(x, states).values())).all()
