"""A picture of a recording or its analysis: the waveform with its states, the spectrogram, and any murmur."""

import base64
import functools
import html
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import scipy

from hsjax.analysis.model.cycles import average_cycle
from hsjax.analysis.model.inference import to_model_rate
from hsjax.analysis.report.cycle_picture import STATES, draw_cycle
from hsjax.analysis.screening.channel_choice import or_clearest
from hsjax.data.checks import check_samples
from hsjax.data.recording_input import Audio, as_recording
from hsjax.errors import InputError
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import SAMPLE_RATE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

MURMUR_COLOUR, NO_MURMUR_COLOUR = "#c2185b", "#b4b4b4"
_SHORTEST, _MOST_COLUMNS = 0.1, 4000
_NOTEBOOK_SECONDS = 15
_PANELS_SHARE, _NARROWEST_INCHES = 0.64, 10  # Of a figure with an average cycle.


@runtime_checkable
class Findings(Protocol):
    """The part of an `Analysis` that a picture shows."""

    @property
    def audio(self) -> np.ndarray: ...
    @property
    def segments(self) -> np.ndarray: ...
    @property
    def murmur_frames(self) -> np.ndarray: ...
    def summary(self) -> dict[str, Any]: ...


def plot(
    source: Audio | Findings,
    *,
    sample_rate: int | None = None,
    start: float = 0.0,
    stop: float | None = None,
    figure: "Figure | None" = None,
    cycle: bool | None = None,
    channel: int | str | None = None,
) -> "Figure":
    """Draws a recording's waveform and spectrogram, and for an analysis also its states, murmur and average cycle.

    Args:
        source: What `analyze` takes, or what it returned.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        start: The first second to show.
        stop: The last. Defaults to the end.
        figure: An empty figure to draw into, such as `pyplot.figure()` for a window. By default, a new one, which
            shows itself in a notebook. The panels are its `axes`, and their x is in seconds.
        cycle: Whether to draw the average cycle of the whole recording beside the panels, if an analysis found beats.
            By default it is drawn unless `figure` is under 10 inches wide. Its axes are in the figure's `artists`.
        channel: As for `analyze`. An analysis has its own.
    """
    from hsjax.evaluation.plots import NotebookFigure  # Matplotlib is slow to import.

    analysis, audio = (
        (source, source.audio) if isinstance(source, Findings) else (None, _audio(source, sample_rate, channel))
    )
    end = len(audio) / SAMPLE_RATE
    stop = end if stop is None else min(stop, end)
    if not 0 <= start <= stop - _SHORTEST:
        raise InputError(f"cannot show {start:g} to {stop:g} s of a recording of {end:.3g} s")
    if cycle is None:
        cycle = figure is None or figure.bbox.width >= _NARROWEST_INCHES * figure.dpi
    average = average_cycle(audio, analysis.segments) if analysis and cycle else None
    size = 11 if average is None else 13, 4.4 if analysis else 3.8
    figure = figure or NotebookFigure(figsize=size, layout="constrained")
    heights = (3, 3, 1.2) if analysis else (3, 3)
    if average is None:
        axes = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    else:
        cell = figure.add_gridspec(1, 2, width_ratios=(_PANELS_SHARE, 1 - _PANELS_SHARE))[0]
        axes = cell.subgridspec(len(heights), 1, height_ratios=heights).subplots(sharex=True, squeeze=False)[:, 0]
        draw_cycle(_axes_beside(axes[0], axes[-1]), average)
    shown = audio[round(start * SAMPLE_RATE) : round(stop * SAMPLE_RATE)]
    _draw_waveform(axes[0], shown - np.median(shown), start)
    _draw_spectrogram(axes[1], shown - np.median(shown), start, stop)
    if analysis:
        _draw_findings(axes[0], axes[2], analysis, start, stop)
    axes[-1].set(xlim=(start, stop), xlabel="Seconds")
    return figure


def typical_peak(x: np.ndarray) -> float:
    """Returns the height of an ordinary beat in 2 kHz audio. It is a median of peaks, to ignore knocks and silence."""
    size = min(2 * SAMPLE_RATE, -(-len(x) // 3))
    peaks = np.maximum.reduceat(np.abs(x), np.arange(0, len(x), size))
    audible = peaks[peaks > 1e-3 * peaks.max()]
    return float(np.quantile(audible, 0.5, method="lower")) if len(audible) else 1.0


def notebook_html(analysis: Findings) -> str:
    """Returns the findings as a table, above a picture of the start."""

    def text(value: Any) -> str:
        return html.escape("; ".join(value) if isinstance(value, list) else str(value))

    found = {name: value for name, value in analysis.summary().items() if value not in (None, [])}
    heads, cells = (
        "".join(f"<{tag}>{text(v)}</{tag}>" for v in row) for tag, row in [("th", found), ("td", found.values())]
    )
    table = f"<table><tr>{heads}</tr><tr>{cells}</tr></table>"
    if not len(analysis.audio):
        return table
    figure: Any = plot(analysis, stop=_NOTEBOOK_SECONDS)
    picture = base64.b64encode(figure._repr_png_()).decode()
    return (
        f'{table}<img alt="The waveform, states, spectrogram and average cycle" src="data:image/png;base64,{picture}">'
    )


def _audio(source: Audio, sample_rate: int | None, channel: int | str | None) -> np.ndarray:
    recording = as_recording(source, sample_rate, channel=or_clearest(channel))
    check_samples(recording.audio, recording.sample_rate, name=recording.info.name, min_seconds=_SHORTEST)
    return to_model_rate(recording.audio, recording.sample_rate)


def _axes_beside(top: "Axes", bottom: "Axes") -> "Axes":
    """Adds axes that follow the panels' layout, but stay out of `figure.axes`, which callers unpack."""
    axes = type(top)(top.figure, 1, 2, 2, label="cycle")
    axes.set_axes_locator(functools.partial(_place_beside, top, bottom))
    top.figure.artists.append(axes)  # `add_artist` would part the ticks from the data.
    return axes


def _place_beside(top: "Axes", bottom: "Axes", *_: Any) -> "Bbox":
    first, last, inch = top.get_position(), bottom.get_position(), top.figure.dpi / top.figure.bbox.width
    left = first.x1 + 0.8 * inch
    return first.from_extents(left, last.y0, max(1 - 0.9 * inch, left + 0.5 * inch), first.y1)


def _draw_waveform(axes: "Axes", x: np.ndarray, start: float) -> None:
    step = -(-len(x) // (10 * _MOST_COLUMNS))
    edges = np.arange(0, len(x), step)
    extremes = np.column_stack([np.minimum.reduceat(x, edges), np.maximum.reduceat(x, edges)])
    axes.plot(start + edges.repeat(2) / SAMPLE_RATE, extremes.ravel(), color="0.15", linewidth=0.5)
    reach = 1.5 * typical_peak(x)
    axes.set(ylim=(-reach, reach), yticks=[], ylabel="Sound")


def _draw_spectrogram(axes: "Axes", x: np.ndarray, start: float, stop: float) -> None:
    hop = max(10, len(x) // _MOST_COLUMNS)
    transform = scipy.signal.ShortTimeFFT(scipy.signal.get_window("hann", 100), hop, SAMPLE_RATE, mfft=256)
    db = 10 * np.log10(transform.spectrogram(x / typical_peak(x), p0=0, p1=len(x) // hop) + 1e-12)
    extent = start, stop, 0, SAMPLE_RATE / 2
    axes.imshow(db, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=-40, vmax=25)
    axes.set(ylim=(0, 800), yticks=[200, 400, 600], ylabel="Hz")


def _draw_findings(wave: "Axes", murmur: "Axes", analysis: Findings, start: float, stop: float) -> None:
    rows = analysis.segments[(analysis.segments[:, 1] > start) & (analysis.segments[:, 0] < stop)]
    low, high = wave.get_ylim()
    for state, (name, colour) in STATES.items():
        bars = [(begin, end - begin) for begin, end, _ in rows[rows[:, 2] == state]]
        wave.broken_barh(bars, (low, high - low), facecolor=colour, label=name, zorder=0)
    spacing: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 0.9, "handlelength": 1, "handletextpad": 0.3}
    wave.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, **spacing)
    found = analysis.summary()
    wave.set_title(_headline(found), loc="right", size="medium")
    colour = MURMUR_COLOUR if found["murmur"] == "present" else NO_MURMUR_COLOUR
    frames = np.arange(int(start * FRAME_RATE), min(round(stop * FRAME_RATE), len(analysis.murmur_frames)))
    murmur.fill_between((frames + 0.5) / FRAME_RATE, analysis.murmur_frames[frames], color=colour, linewidth=0)
    murmur.set(ylim=(0, 1), yticks=[0, 1], ylabel="Murmur")


def _headline(found: dict[str, Any]) -> str:
    rate = "" if found["heart_rate_bpm"] is None else f"{found['heart_rate_bpm']:.0f} bpm, "
    rate += "irregular, " * (found["rhythm"] == "irregular")
    detail = ", ".join(filter(None, [found["murmur_grade"], found["murmur_timing"], found["note"]]))
    return f"{rate}murmur {found['murmur']}" + (f" ({detail})" if detail else "")
