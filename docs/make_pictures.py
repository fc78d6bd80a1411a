"""Draws the pictures in docs/pictures/, all of one simulated recording: python docs/make_pictures.py"""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import hsjax
from hsjax import signal, transforms
from hsjax.analysis.picture import draw

FOLDER = Path(__file__).with_name("pictures")
RATE = 2000


def gallery(x: jax.Array) -> Figure:
    frames = {"n_fft": 128, "hop_length": 16}
    curves = {
        "bandpass": signal.bandpass(x, sample_rate=RATE),
        "homomorphic_envelope": signal.homomorphic_envelope(x, sample_rate=RATE),
    }
    over_time = {
        "spectrogram, in dB": transforms.power_to_db(transforms.spectrogram(x, n_fft=128, hop_length=16), top_db=60),
        "mfsc": transforms.mfsc(x, sample_rate=RATE, n_mels=32, **frames),
        "mfcc, without the first": transforms.mfcc(x, sample_rate=RATE, n_mels=32, n_mfcc=13, **frames)[1:],
        "cqt, in dB": transforms.power_to_db(
            abs(transforms.cqt(x, sample_rate=RATE, hop_length=16, n_bins=36, fmin=30, bins_per_octave=8)) ** 2,
            top_db=50,
        ),
        "band_contrast": transforms.band_contrast(x, sample_rate=RATE),
    }
    squares = {
        "bispectrum, log magnitude": np.log(abs(transforms.bispectrum(x, n_fft=128, hop_length=32, n_bins=32))),
        "bicoherence": transforms.bicoherence(x, n_fft=128, hop_length=32, n_bins=32),
        "gasf of the envelope": transforms.gasf(curves["homomorphic_envelope"], size=100),
        "gadf of the envelope": transforms.gadf(curves["homomorphic_envelope"], size=100),
        "mtf of the envelope": transforms.mtf(curves["homomorphic_envelope"], size=100),
    }
    figure, seconds = Figure(figsize=(11, 7.5), layout="constrained"), len(x) / RATE
    for axes, (name, values) in zip(figure.subplots(3, 4).flat, (curves | over_time | squares).items(), strict=True):
        if name in curves:
            axes.plot(np.arange(len(x)) / RATE, values, color="0.2", linewidth=0.6)
        else:
            extent = (0, seconds, 0, len(values)) if name in over_time else None
            axes.imshow(values, origin="lower", aspect="auto", extent=extent, cmap="magma")
        axes.set(title=name, xlabel="" if name in squares else "Seconds")
    return figure


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    audio = hsjax.data.simulate(0, seconds=6, murmur="holosystolic", murmur_level=0.12).audio
    gallery(jax.device_put(audio[: 2 * RATE])).savefig(FOLDER / "gallery.png", dpi=80)
    result = hsjax.analyze(audio, sample_rate=RATE)
    figure = draw(audio, RATE, result)
    found = f"{result.heart_rate_bpm:.0f} bpm, murmur {result.murmur} ({result.murmur_timing})"
    figure.axes[0].set_title(f"Simulated recording: {found}", loc="right", fontsize="medium")
    figure.set_figheight(3.8)
    figure.savefig(FOLDER / "analysis.png", dpi=90)


if __name__ == "__main__":
    main()
