"""The named signals that text and array files are read into."""

import re
from typing import NamedTuple

import numpy as np

FEWEST_SAMPLES = 100
RATE_NAME = (
    r"fs|sr|srate|fsample|f_s|sfreq|(?:sampl(?:e|ing)|acquisition|scan)[ _-]*(?:rate|freq(?:uency)?)"
    r"|(?<!\d)(?<!\d )samples[ _]*(?:per[ _]*|/)s(?:ec(?:ond)?)?|abtast(?:rate|frequenz)"
)


class Column(NamedTuple):
    """A column of a table, or a variable.

    Attributes:
        name: Empty if it has none.
        values: As they are stored. NaN stands for an empty cell.
        rates: All that the file states for it.
        fault: Why it cannot be used. That matters only if it is the sound.
    """

    name: str
    values: np.ndarray
    rates: frozenset[float] = frozenset()
    fault: str = ""


Block = list[Column]  # What was recorded from one start to the next stop.


def is_rate_name(name: str) -> bool:
    """Tells whether a variable or a heading is that of the sample rate."""
    return bool(re.fullmatch(f"(rate|{RATE_NAME})(hz)?", re.sub(r"[\W_]", "", name.lower())))
