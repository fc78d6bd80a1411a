"""A picture of an analysis: the waveform with its states, the spectrogram, and where a murmur was heard."""

import numpy as np
import scipy.signal
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hsjax.analysis.analyzer import Analysis
from hsjax.io.audio import change_rate
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import SAMPLE_RATE

_STATES = {1: ("S1", "#9ecae9"), 2: ("systole", "#fde9c4"), 3: ("S2", "#a8ddb5"), 4: ("diastole", "#f1f1f1")}
_MURMUR_COLOUR = "#c2185b"
_MARGINS = 0.8, 0.15  # Inches left and right of the axes.


def draw(audio: np.ndarray, sample_rate: int, analysis: Analysis, *, inches_per_second: float = 1.3) -> Figure:
    """Draws as much of the analysis as `audio` covers, on one time axis."""
    x = change_rate(audio - audio.mean(), sample_rate, SAMPLE_RATE)
    x, seconds = x / max(np.abs(x).max(), 1e-30), len(x) / SAMPLE_RATE
    width = max(9.0, inches_per_second * seconds) + sum(_MARGINS)
    figure = Figure(figsize=(width, 4.4))
    layout = {
        "left": _MARGINS[0] / width,
        "right": 1 - _MARGINS[1] / width,
        "top": 0.92,
        "bottom": 0.11,
        "hspace": 0.12,
    }
    wave, spectrum, murmur = figure.subplots(3, 1, sharex=True, height_ratios=(3, 3, 1.2), gridspec_kw=layout)

    for state, (_, colour) in _STATES.items():
        rows = analysis.segments[(analysis.segments[:, 2] == state) & (analysis.segments[:, 0] < seconds)]
        wave.broken_barh([(start, end - start) for start, end, _ in rows], (-1, 2), facecolor=colour)
    wave.plot(np.arange(len(x)) / SAMPLE_RATE, x, color="0.15", linewidth=0.5)
    reach = min(1.0, 1.5 * float(np.quantile(np.abs(x), 0.998))) or 1.0  # One knock must not flatten the beats.
    wave.set(xlim=(0, seconds), ylim=(-reach, reach), yticks=[], ylabel="Sound")
    keys = [Patch(facecolor=colour, edgecolor="0.7", label=name) for name, colour in _STATES.values()]
    wave.legend(handles=keys, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)

    transform = scipy.signal.ShortTimeFFT(scipy.signal.get_window("hann", 100), 10, SAMPLE_RATE, mfft=256)
    db = 10 * np.log10(transform.spectrogram(x, p0=0, p1=len(x) // 10) + 1e-12)
    top, extent = max(np.quantile(db, 0.999), -50), (0, seconds, 0, SAMPLE_RATE / 2)
    spectrum.imshow(db, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=top - 65, vmax=top)
    spectrum.set(ylim=(0, 800), yticks=[200, 400, 600], ylabel="Hz")

    frames = analysis.murmur_frames[: round(seconds * FRAME_RATE)]
    murmur.fill_between((np.arange(len(frames)) + 0.5) / FRAME_RATE, frames, color=_MURMUR_COLOUR, linewidth=0)
    murmur.set(ylim=(0, 1), yticks=[0, 1], xticks=range(int(seconds) + 1), ylabel="Murmur")
    murmur.set_xlabel("Seconds", loc="left")
    return figure
