"""Draws the pictures in docs/pictures/, all of simulated recordings: python docs/make_pictures.py"""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import hsjax
from hsjax import signal, transforms
from hsjax.analysis.report.cycle_picture import draw_cycle

FOLDER = Path(__file__).absolute().with_name("pictures")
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


def cycles() -> Figure:
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    kinds = {"ejection": "Ejection murmur", "holosystolic": "Holosystolic murmur", "rumble": "Diastolic rumble"}
    for axes, (kind, title) in zip(figure.subplots(1, 3), kinds.items(), strict=True):
        heart = hsjax.data.simulate(0, seconds=20, murmur=kind, snr_db=15)
        cycle = transforms.cycle_average(jax.device_put(heart.audio), jax.device_put(heart.segments), sample_rate=RATE)
        draw_cycle(axes, np.asarray(cycle))
        axes.set_title(title, size="medium")
    return figure


def with_s3(heart: hsjax.data.Recording) -> np.ndarray:
    """Adds a low thud 160 ms after each S2."""
    since = np.arange(len(heart.audio))[:, None] / RATE - heart.segments[heart.segments[:, 2] == 3, :2].mean(axis=1)
    return heart.audio + 0.3 * (np.exp(-0.5 * ((since - 0.16) / 0.018) ** 2) * np.sin(2 * np.pi * 40 * since)).sum(
        axis=1
    )


def draw_saliency() -> None:
    """Runs the tutorial, whose last step saves the picture."""
    page = FOLDER.with_name("tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        shutil.copy("saliency.png", FOLDER)


def draw_study() -> None:
    """Runs the commands of the guide, and keeps the figures that it shows."""
    page = FOLDER.with_name("study.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["sh", "-ec", "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))], cwd=scratch, check=True)
        for name in re.findall(r"pictures/study_(.*?\.svg)", page):
            shutil.copy(Path(scratch, "comparison", name), FOLDER / f"study_{name}")


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    kinds = "holosystolic", "ejection"
    plateau, heart = (hsjax.data.simulate(0, seconds=6, murmur=kind, murmur_level=0.12) for kind in kinds)
    gallery(jax.device_put(plateau.audio[: 2 * RATE])).savefig(FOLDER / "gallery.png", dpi=80)
    hsjax.plot(hsjax.analyze(with_s3(heart), sample_rate=RATE)).savefig(FOLDER / "analysis.png", dpi=90)
    cycles().savefig(FOLDER / "cycles.png", dpi=80)
    draw_saliency()
    draw_study()


if __name__ == "__main__":
    main()
