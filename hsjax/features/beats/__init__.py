"""Measuring single beats in short excerpts. `hsjax.measure` cuts the excerpts and makes the table.

Each function takes excerpts at 2 kHz, with any batch axes. Times are in seconds from the start of the excerpt, and NaN
means that a value cannot be measured.
"""

from hsjax.features.beats.alignment import align_sounds
from hsjax.features.beats.beat import measure_beat
from hsjax.features.beats.phases import measure_murmur, phase_levels
from hsjax.features.beats.sounds import measure_sound
from hsjax.features.beats.splitting import find_split

__all__ = ["align_sounds", "find_split", "measure_beat", "measure_murmur", "measure_sound", "phase_levels"]
