"""The axes of the player's average cycle, as SVG. The page's script fills in the image."""

from hsjax.analysis.report.cycle_picture import STATE_EDGES, STATES
from hsjax.transforms import CYCLE_BAND_EDGES

_COLUMN, _ROW = 12, 22  # In the units of the SVG.


def cycle_axes() -> str:
    """Returns the SVG element."""
    width, height = _COLUMN * STATE_EDGES[-1], _ROW * (len(CYCLE_BAND_EDGES) - 1)
    parts = [f'<image width="{width}" height="{height}" preserveAspectRatio="none"/>']
    for row, hertz in enumerate(CYCLE_BAND_EDGES):
        parts.append(f'<text x="-4" y="{height - _ROW * row + 4}" text-anchor="end">{hertz} Hz</text>')
    edges = _COLUMN * STATE_EDGES
    for left, right, (name, colour) in zip(edges[:-1], edges[1:], STATES.values(), strict=True):
        parts.append(f'<rect x="{left}" y="{height}" width="{right - left}" height="18" fill="{colour}"/>')
        parts.append(f'<text x="{(left + right) / 2}" y="{height + 13}" text-anchor="middle">{name}</text>')
        parts.append(f'<path d="M{left} 0v{height}" stroke="#999"/>')
    box, label = f"-48 -8 {width + 48} {height + 26}", "The average cycle: power by frequency and cardiac phase"
    return f'<svg viewBox="{box}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
