"""A folder of sounds with no heart in them, which a system mixes into its training."""

import hashlib
from pathlib import Path

import numpy as np

from hsjax.data.checks import load_recording
from hsjax.errors import InputError
from hsjax.io.finding import audio_below
from hsjax.training.front_ends import compute_windows
from hsjax.training.system import Inputs, System

_SHORTEST_SECONDS = 0.05


class OtherSounds:
    """Every sound below a folder, through the system's front end.

    Attributes:
        digest: A hash of the samples, which identifies them in place of the path.
        inputs: A row per window, under the front end's keys with `other_` before them.
    """

    def __init__(self, system: System, folder: Path) -> None:
        if not system.uses_other_sounds:
            raise InputError(f"the system {system.name} makes no use of --other_sounds")
        if not folder.is_dir() or not (paths := audio_below(folder)):
            raise InputError(f"{folder}: --other_sounds must be a folder with audio files")
        sounds = [load_recording(path, min_seconds=_SHORTEST_SECONDS) for path in paths]
        self.digest = hashlib.sha256(np.concatenate([sound.audio for sound in sounds]).tobytes()).hexdigest()[:20]
        windows = compute_windows(system.front_end, sounds)
        self.inputs: Inputs = {f"other_{key}": value for key, value in windows.inputs.items()}
