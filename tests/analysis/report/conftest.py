"""Analyses whose every value is known, so that no test of a picture depends on a model's weights."""

import numpy as np
import pytest

from hsjax import data
from hsjax.analysis import Analysis
from hsjax.data.segments import positions_at, states_at, to_segments

# Where each finding sounds, as its state plus the share of that state which has passed.
PLACES = {
    "s3": (4.26, 4.34),
    "s4": (4.82, 4.9),
    "click": (2.4, 2.6),
    "opening_snap": (4.04, 4.12),
    "systolic_murmur": (2.0, 3.0),
    "diastolic_murmur": (4.0, 4.5),
}


@pytest.fixture(scope="session")
def known():
    """Makes the analysis of a simulated heart. `found` lists its findings; without it, the model has none."""

    def analysis(murmur="absent", *, seconds=8, heart_rate=72, found=None, **fields):
        is_present = murmur == "present"
        heart = data.simulate(0, seconds=seconds, heart_rate=heart_rate, murmur="holosystolic" if is_present else None)
        times = (np.arange(50 * seconds) + 0.5) / 50
        segments = to_segments(states_at(heart.segments, times), frame_rate=50)
        positions = positions_at(segments, times)
        frames = {key: np.float32((positions >= low) & (positions < high)) for key, (low, high) in PLACES.items()}
        values = {
            "duration_s": float(seconds),
            "usable_s": float(seconds),
            "heart_rate_bpm": float(heart_rate),
            "rhythm": "regular",
            "quality": 0.9,
            "murmur": murmur,
            "murmur_probability": 0.9 if is_present else 0.1,
            "murmur_timing": "holosystolic" if is_present else None,
            "note": None,
            "segments": segments,
            "murmur_frames": frames["systolic_murmur"],
            "audio": heart.audio,
        }
        if found is not None:
            values |= {"findings": {key: 0.8 if key in found else 0.1 for key in PLACES}, "finding_frames": frames}
        return Analysis(**values | fields)

    return analysis
