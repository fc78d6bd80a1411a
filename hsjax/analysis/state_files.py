"""Rows of start, end and state as the text of an annotation file."""

import numpy as np

_NAMES = "", "S1", "systole", "S2", "diastole"


def format_tsv(segments: np.ndarray) -> str:
    """Formats them as CirCor does, with a number for each state."""
    return "".join(f"{start:.3f}\t{end:.3f}\t{state:.0f}\n" for start, end, state in segments)


def format_audacity(segments: np.ndarray) -> str:
    """Formats a label track, for File > Import > Labels."""
    return "".join(f"{start:.6f}\t{end:.6f}\t{_NAMES[int(state)]}\n" for start, end, state in segments if state)


def format_textgrid(segments: np.ndarray) -> str:
    """Formats a TextGrid with one interval tier, in Praat's long text format. The rows must leave no gap."""

    def span(start: float, end: float) -> list[str]:
        return [f"xmin = {start:.6f}", f"xmax = {end:.6f}"]

    def block(heading: str, lines: list[str]) -> list[str]:
        return [heading, *(f"    {line}" for line in lines)]

    whole = span(segments[0, 0], segments[-1, 1])
    tier = ['class = "IntervalTier"', 'name = "state"', *whole, f"intervals: size = {len(segments)}"]
    for number, (start, end, state) in enumerate(segments, start=1):
        tier += block(f"intervals [{number}]:", [*span(start, end), f'text = "{_NAMES[int(state)]}"'])
    header = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *whole, "tiers? <exists>", "size = 1"]
    return "".join(f"{line}\n" for line in header + block("item []:", block("item [1]:", tier)))


# Each format's file suffix and formatter.
FORMATS = {
    "tsv": (".tsv", format_tsv),
    "audacity": (".txt", format_audacity),
    "textgrid": (".TextGrid", format_textgrid),
}
