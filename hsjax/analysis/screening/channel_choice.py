"""Choosing, of a recording's different sounds, the one with the clearest heart."""

from collections.abc import Sequence
from typing import NamedTuple

from hsjax.analysis.model.bundle import shipped
from hsjax.analysis.model.inference import to_model_rate
from hsjax.analysis.screening.predictions import hear
from hsjax.analysis.screening.refusals import LIKE_AN_ECG
from hsjax.io.lab_exports.channels import ChannelChoice, Sound
from hsjax.signal.numerics import standard_numerics


class _Finding(NamedTuple):
    has_heart: bool = False
    clarity: float = 0.0
    has_murmur: bool = False


def or_clearest(channel: ChannelChoice) -> ChannelChoice:
    """Returns the caller's choice of a channel, or the rule that listens for a heart if there is none."""
    return _clearest if channel is None or channel == "" else channel


def _clearest(sounds: Sequence[Sound]) -> tuple[Sound, str]:
    """A murmur plays no part in the choice, which would otherwise favour false alarms. It is named, though."""
    findings = [_examine(sound) for sound in sounds]
    best = max(range(len(sounds)), key=lambda n: (findings[n].has_heart, findings[n].clarity))
    if not findings[best].has_heart:
        return sounds[best], "though no channel has a clear heart"
    murmurs = [sound.label for n, sound in enumerate(sounds) if n != best and findings[n].has_murmur]
    aside = f", but a murmur sounds in {' and '.join(murmurs)}" if murmurs else ""
    return sounds[best], f"as it has the clearest heart{aside}"


@standard_numerics()
def _examine(sound: Sound) -> _Finding:
    """The shipped model judges, so that every command and every run takes the same channel."""
    if len(sound.audio) < sound.rate / 2:
        return _Finding()
    model = shipped()
    heard = hear(to_model_rate(sound.audio, sound.rate), model)
    if heard.refusal:
        return _Finding(clarity=0.0 if heard.refusal == LIKE_AN_ECG else float(heard.quality.frames.sum()))
    has_murmur = model.probability(heard.outputs.classes) >= model.present_above
    return _Finding(True, float(heard.quality.frames.sum()), bool(has_murmur))
