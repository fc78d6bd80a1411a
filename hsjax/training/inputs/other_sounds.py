"""A folder of sounds with no heart in them, which a system mixes into its training."""

import hashlib
from pathlib import Path

import numpy as np

from hsjax.data.checks import load_recording
from hsjax.errors import InputError
from hsjax.io.finding import audio_below
from hsjax.training.inputs.front_ends import compute_windows
from hsjax.training.system import ExtraInputs, FrontEnd

_SHORTEST_SECONDS = 0.05


def read_other_sounds(front_end: FrontEnd, folder: Path) -> ExtraInputs:
    """Runs the front end on every sound below a folder. The inputs have its keys, with `other_` before them."""
    if not folder.is_dir() or not (paths := audio_below(folder)):
        raise InputError(f"{folder}: --other_sounds must be a folder with audio files")
    sounds = [load_recording(path, min_seconds=_SHORTEST_SECONDS) for path in paths]
    inputs = {f"other_{key}": value for key, value in compute_windows(front_end, sounds).inputs.items()}
    return ExtraInputs(inputs, hashlib.sha256(np.concatenate([s.audio for s in sounds]).tobytes()).hexdigest()[:20])
