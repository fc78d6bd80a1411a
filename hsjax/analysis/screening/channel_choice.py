"""Choosing the channel with the clearest heart, in a recording whose channels hold different sounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsjax.analysis.model.bundle import shipped
from hsjax.analysis.model.inference import to_model_rate
from hsjax.analysis.screening.predictions import Screening, screen_audio
from hsjax.analysis.screening.refusals import LIKE_AN_ECG
from hsjax.io.lab_exports.channels import ChannelChoice, Sound
from hsjax.signal.numerics import standard_numerics


class ClearestChannel:
    """A `ChannelChoice` that takes the clearest heart, and keeps its screening so that an analysis need not repeat it.

    The shipped model judges, so that every command and every run takes the same channel. A murmur plays no part in the
    choice, which would otherwise favour false alarms. The reason that it returns names one in any other channel.
    """

    def __init__(self) -> None:
        self._audio: np.ndarray | None = None
        self._screening: Screening | None = None

    def __call__(self, sounds: Sequence[Sound]) -> tuple[Sound, str]:
        findings, best = list[_Finding](), 0
        for number, sound in enumerate(sounds):  # Only the best screening is kept, since each holds its audio.
            finding, screening = _examine(sound)
            findings.append(finding)
            if number == 0 or finding[:2] > findings[best][:2]:
                best, self._audio, self._screening = number, sound.audio, screening
        if not findings[best].has_heart:
            return sounds[best], "though no channel has a clear heart"
        murmurs = [sound.label for n, sound in enumerate(sounds) if n != best and findings[n].has_murmur]
        aside = f", but a murmur sounds in {' and '.join(murmurs)}" if murmurs else ""
        return sounds[best], f"as it has the clearest heart{aside}"

    def screening_of(self, audio: np.ndarray) -> Screening | None:
        """Returns the shipped model's screening of these samples, if they are those of the channel that it chose."""
        return self._screening if audio is self._audio else None


def or_clearest(channel: ChannelChoice) -> ChannelChoice:
    """Returns the caller's choice of a channel, or a `ClearestChannel` if there is none."""
    return ClearestChannel() if channel is None or channel == "" else channel


class _Finding(NamedTuple):
    """What decides between channels, in its first two fields."""

    has_heart: bool = False
    clarity: float = 0.0
    has_murmur: bool = False


@standard_numerics()
def _examine(sound: Sound) -> tuple[_Finding, Screening | None]:
    if len(sound.audio) < sound.rate / 2:
        return _Finding(), None
    model = shipped()
    screening = screen_audio(to_model_rate(sound.audio, sound.rate), model)
    clarity = 0.0 if screening.refusal == LIKE_AN_ECG else float(screening.quality.frames.sum())
    has_heart = not screening.refusal
    has_murmur = has_heart and model.probability(screening.outputs.classes) >= model.present_above
    return _Finding(has_heart, clarity, bool(has_murmur)), screening
