"""Finding installed fonts for the characters of a user's labels, such as Chinese ones."""

import functools
import logging

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_log = logging.getLogger(__name__)


def add_fallbacks(figure: Figure) -> bool:
    """Gives each text the fonts that it needs beside its own. Returns whether they cover every character."""
    is_complete = True
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            own = font_manager.findfont(text.get_fontproperties())
            found = {_family_with(c) for c in set(text.get_text()) if c.isprintable() and not _has(own, c)}
            is_complete &= "" not in found
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *sorted(found - {""})])))
    return is_complete


@functools.cache
def warn_once() -> None:
    """Says that a picture lacks characters."""
    _log.warning(
        "warning: no installed font has all the characters of your labels, so pictures show boxes in their place; "
        "install one, such as Noto Sans CJK, and delete Matplotlib's cache folder. SVG figures are not affected"
    )


@functools.cache
def _family_with(character: str) -> str:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    # Matplotlib's "Last Resort" has a box for every character.
    usable = (font for font in fonts if font.style == "normal" and not font.name.replace(" ", "").count("LastResort"))
    return next((font.name for font in usable if _has(font.fname, character)), "")


def _has(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # The font was removed after Matplotlib listed it, or is damaged.
        return False
