"""A picture of a recording or its analysis: the waveform with its states, the spectrogram, and what was found."""

import base64
import functools
import html
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from hsjax.analysis.model.cycles import average_cycle
from hsjax.analysis.model.inference import to_model_rate
from hsjax.analysis.report import marks
from hsjax.analysis.report.cycle_picture import STATES, draw_cycle, mark_cycle
from hsjax.analysis.report.marks import FINDING_NAMES, Drawable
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

_SHORTEST, _MOST_COLUMNS = 0.1, 4000
_NOTEBOOK_SECONDS = 15
_PANELS_SHARE, _NARROWEST_INCHES = 0.64, 10  # Of a figure with an average cycle.
_TRACE_PITCH = 1.25  # From one trace's zero to the next.


def plot(
    source: Audio | Drawable,
    *,
    sample_rate: int | None = None,
    start: float = 0.0,
    stop: float | None = None,
    figure: "Figure | None" = None,
    cycle: bool | None = None,
    channel: int | str | None = None,
) -> "Figure":
    """Draws a recording's waveform and spectrogram, and for an analysis also its states, findings and average cycle.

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
        (source, source.audio) if isinstance(source, Drawable) else (None, _audio(source, sample_rate, channel))
    )
    end = len(audio) / SAMPLE_RATE
    stop = end if stop is None else min(stop, end)
    if not 0 <= start <= stop - _SHORTEST:
        raise InputError(f"cannot show {start:g} to {stop:g} s of a recording of {end:.3g} s")
    if cycle is None:
        cycle = figure is None or figure.bbox.width >= _NARROWEST_INCHES * figure.dpi
    average = average_cycle(audio, analysis.segments) if analysis and cycle else None
    traces = marks.traces(analysis) if analysis else []
    heights = (3, 3, 0.3 + 0.9 * len(traces)) if analysis else (3, 3)
    size = 11 if average is None else 13, 4 + 0.4 * len(traces) if analysis else 3.8
    figure = figure or NotebookFigure(figsize=size, layout="constrained")
    if analysis is None or average is None:
        axes = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    else:
        cell = figure.add_gridspec(1, 2, width_ratios=(_PANELS_SHARE, 1 - _PANELS_SHARE))[0]
        axes = cell.subgridspec(len(heights), 1, height_ratios=heights).subplots(sharex=True, squeeze=False)[:, 0]
        draw_cycle(beside := _axes_beside(axes[0], axes[-1]), average)
        mark_cycle(beside, marks.cycle_marks(analysis), marks.state_lengths(analysis.segments))
    shown = audio[round(start * SAMPLE_RATE) : round(stop * SAMPLE_RATE)]
    _draw_waveform(axes[0], shown - np.median(shown), start)
    _draw_spectrogram(axes[1], shown - np.median(shown), start, stop)
    if analysis:
        _draw_states(axes[0], analysis.segments, start, stop)
        _point_at_sounds(axes[0], marks.brief_sounds(analysis), start, stop)
        _draw_traces(axes[2], traces, start, stop)
        axes[0].set_title(_headline(analysis), loc="right", size="medium")
    axes[-1].set(xlim=(start, stop), xlabel="Seconds")
    return figure


def typical_peak(x: np.ndarray) -> float:
    """Returns the height of an ordinary beat in 2 kHz audio. It is a median of peaks, to ignore knocks and silence."""
    size = min(2 * SAMPLE_RATE, -(-len(x) // 3))
    peaks = np.maximum.reduceat(np.abs(x), np.arange(0, len(x), size))
    audible = peaks[peaks > 1e-3 * peaks.max()]
    return float(np.quantile(audible, 0.5, method="lower")) if len(audible) else 1.0


def notebook_html(analysis: Drawable) -> str:
    """Returns the findings as a table, above a picture of the start, or of a partial murmur."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            lines = {key: f"{FINDING_NAMES[key]}&nbsp;{probability:.2f}" for key, probability in value.items()}
            return ", ".join(f"<b>{line}</b>" if key in analysis.found else line for key, line in lines.items())
        return html.escape("; ".join(value) if isinstance(value, list) else str(value))

    found = {name: value for name, value in analysis.summary().items() if value not in (None, [])}
    heads, cells = (
        "".join(f"<{tag}>{text(v)}</{tag}>" for v in row) for tag, row in [("th", found), ("td", found.values())]
    )
    table = f"<table><tr>{heads}</tr><tr>{cells}</tr></table>"
    if not len(analysis.audio):
        return table
    start = analysis.murmur_span_s[0] if analysis.murmur_span_s else 0.0
    figure: Any = plot(analysis, start=start, stop=start + _NOTEBOOK_SECONDS)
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


def _draw_states(wave: "Axes", segments: np.ndarray, start: float, stop: float) -> None:
    rows = segments[(segments[:, 1] > start) & (segments[:, 0] < stop)]
    low, high = wave.get_ylim()
    for state, (name, colour) in STATES.items():
        bars = [(begin, end - begin) for begin, end, _ in rows[rows[:, 2] == state]]
        wave.broken_barh(bars, (low, high - low), facecolor=colour, label=name, zorder=0)
    spacing: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 0.9, "handlelength": 1, "handletextpad": 0.3}
    wave.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, **spacing)


def _point_at_sounds(wave: "Axes", sounds: dict[str, np.ndarray], start: float, stop: float) -> None:
    """Points at each brief sound, at a height for each kind, and names the one nearest the middle."""
    for row, (name, times) in enumerate(sounds.items()):
        if len(shown := times[(times >= start) & (times <= stop)]):
            side, marker, align = (-1, "^", "top") if row % 2 else (1, "v", "bottom")
            height = side * (0.36 + 0.3 * (row // 2)) * wave.get_ylim()[1]
            wave.plot(shown, np.full(len(shown), height), marker, markersize=5, color=marks.SOUND_COLOUR)
            named = shown[np.abs(shown - (start + stop) / 2).argmin()], height
            style: dict[str, Any] = {"color": marks.SOUND_COLOUR, "bbox": {"color": "white", "alpha": 0.8, "pad": 0}}
            wave.annotate(name, named, (0, 4 * side), textcoords="offset points", ha="center", va=align, **style)


def _draw_traces(axes: "Axes", traces: list[marks.Trace], start: float, stop: float) -> None:
    """Stacks the traces, each with its name. The last runs from 0 to 1."""
    floors = _TRACE_PITCH * np.arange(len(traces))[::-1]
    for floor, trace in zip(floors, traces, strict=True):
        frames = np.arange(int(start * FRAME_RATE), min(round(stop * FRAME_RATE), len(trace.frames)))
        times, tops = (frames + 0.5) / FRAME_RATE, floor + trace.frames[frames]
        is_marked = (times >= trace.span[0]) & (times < trace.span[1])
        for where, colour in (is_marked, trace.colour), (~is_marked, marks.NO_MURMUR_COLOUR):
            if where.any():  # The outline keeps a brief sound visible in a long recording.
                axes.fill_between(times, tops, floor, where=where, color=colour, linewidth=0.5)
    if [trace.name for trace in traces] == ["murmur"]:
        axes.set(ylim=(0, 1), yticks=[0, 1], ylabel="Murmur")
    else:
        axes.set_ylim(0, floors[0] + 1.1)
        axes.set_yticks(floors + 0.5, [trace.name.replace(" ", "\n") for trace in traces], linespacing=0.95)
        axes.tick_params(axis="y", length=0)


def _headline(analysis: Drawable) -> str:
    """Returns the rate and the verdict, below a line for any findings and any partial murmur."""
    facts = analysis.summary()
    rate = "" if facts["heart_rate_bpm"] is None else f"{facts['heart_rate_bpm']:.0f} bpm, "
    rate += "irregular, " * (facts["rhythm"] == "irregular")
    detail = ", ".join(filter(None, [facts["murmur_grade"], facts["murmur_timing"], facts["note"]]))
    found = [FINDING_NAMES[key] for key in analysis.found]
    verdict = f"{rate}murmur {facts['murmur']}" + (f" ({detail})" if detail else "")
    if span := analysis.murmur_span_s:
        found.append(f"a murmur from {span[0]:.0f} to {span[1]:.0f} s")
        verdict += " on average" * (facts["murmur"] == "absent")
    return f"Found: {', '.join(found)}\n{verdict}" if found else verdict
