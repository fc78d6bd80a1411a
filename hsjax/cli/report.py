"""The page that `hsjax analyze --report` writes. It holds its own audio and pictures, and loads nothing."""

import base64
import html
import io
import os
import string
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import soundfile

from hsjax.analysis import Analysis
from hsjax.analysis.picture import draw
from hsjax.errors import InputError
from hsjax.io.audio import change_rate, load_audio

_SHOWN_SECONDS = 120
_PLAYBACK_RATE = 8000  # The lowest that every browser plays.
_DOTS_PER_INCH = 100


def render_report(results: Mapping[Path, Analysis | InputError], file_rate: int | None = None) -> str:
    """Returns a page with a row and a section per file."""
    rows, sections = [], []
    for number, (path, result) in enumerate(results.items()):
        name = _text(str(path))
        if isinstance(result, InputError):
            rows.append(f'<tr><th scope="row">{name}</th><td colspan="5" class="error">{_text(str(result))}</td></tr>')
            continue
        facts = _facts(result)
        cells = "".join(f"<td>{value}</td>" for value in facts.values())
        rows.append(f'<tr><th scope="row"><a href="#r{number}">{name}</a></th>{cells}</tr>')
        listed = "".join(f"<div><dt>{label}</dt><dd>{value}</dd></div>" for label, value in facts.items())
        media = _media(*load_audio(path, file_rate=file_rate), result)
        sections.append(f'<section id="r{number}"><h2>{name}</h2><dl>{listed}</dl>{media}</section>')
    page = string.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    return page.substitute(rows="\n".join(rows), sections="\n".join(sections))


def _text(text: str) -> str:
    return html.escape(os.fsencode(text).decode(errors="replace"))


def _facts(result: Analysis) -> dict[str, str]:
    detail = result.murmur_timing or result.note
    return {
        "Murmur": f'<b class="{result.murmur}">{result.murmur}</b>' + (f", {detail}" if detail else ""),
        "Probability": "–" if result.murmur_probability is None else f"{result.murmur_probability:.2f}",
        "Heart rate": "–" if result.heart_rate_bpm is None else f"{result.heart_rate_bpm:.0f} bpm",
        "Quality": f"{result.quality:.2f}",
        "Length": f"{result.duration_s:.1f} s",
    }


def _media(audio: np.ndarray, rate: int, result: Analysis) -> str:
    audio = audio[: _SHOWN_SECONDS * rate]
    playable, sound, picture = change_rate(audio - audio.mean(), rate, _PLAYBACK_RATE), io.BytesIO(), io.BytesIO()
    soundfile.write(sound, 0.95 * playable / max(np.abs(playable).max(), 1e-30), _PLAYBACK_RATE, format="WAV")
    figure = draw(audio, rate, result)
    figure.savefig(picture, format="jpeg", dpi=_DOTS_PER_INCH, pil_kwargs={"quality": 88, "subsampling": 0})
    axes = figure.axes[0].get_position()
    cut = f"<p>The analysis covers the whole recording. This shows its first {_SHOWN_SECONDS} s.</p>"
    return (
        f'<audio controls preload="metadata" src="data:audio/wav;base64,{_encoded(sound)}"></audio>'
        f'<div class="scroller"><div class="picture"><img src="data:image/jpeg;base64,{_encoded(picture)}" '
        'alt="The waveform with its states, the spectrogram, and the probability of a murmur over time">'
        f'<div class="timeline" style="left:{axes.x0:.4%};width:{axes.width:.4%}"><div class="playhead"></div></div>'
        f"</div></div>{cut if result.duration_s > _SHOWN_SECONDS else ''}"
    )


def _encoded(content: io.BytesIO) -> str:
    return base64.b64encode(content.getvalue()).decode()
