"""What the name of a channel says of it, and which channel a user means."""

import enum
import re
from collections.abc import Sequence

from hsjax.errors import InputError


class Rank(enum.IntEnum):
    """How likely a channel is to be the sound. The lowest is the likeliest."""

    STETHOSCOPE = 0
    SOUND = 1
    UNKNOWN = 2
    OTHER = 3
    NEVER = 4


_OTHERS = (
    "room|ambient|noise|trig(ger)?|ttl|sync|mark(er)?s?|events?|status|annotations?|labels?|states?|index|resp[a-z]*|rsp"
    "|ppg|pleth|pulse|spo|eeg|emg|eog|eda|gsr|temp(erature)?|abp|bp|pressure"
)
_RANKS = {  # The first that matches counts.
    "pcg|phono|steth": Rank.STETHOSCOPE,
    r"ecg|ekg|^(ml|lead )?i{1,3}$|^v\d$|^av[rlf]$": Rank.NEVER,
    f"(?<![a-z])({_OTHERS})(?![a-z])": Rank.OTHER,
    "sound|audio|^(av|pv|tv|mv|phc)$": Rank.SOUND,
}
_SIDES = {"left": 1, "l": 1, "right": 2, "r": 2}


def rank_of(name: str) -> Rank:
    """A field of a structure, such as `ecg.data`, goes by the last part that says anything."""
    parts = (_without_unit(part) or part for part in reversed(name.lower().split(".")))
    ranks = (rank for part in parts for pattern, rank in _RANKS.items() if re.search(pattern, part))
    return next(ranks, Rank.NEVER if re.search("ecg|ekg", name.lower()) else Rank.UNKNOWN)


def describe(names: Sequence[str], indices: Sequence[int]) -> str:
    """Lists channels by number and name.

    Examples:
        >>> describe(["ECG", "", "PCG"], [1, 2])
        'channels 2, 3 (PCG)'
    """
    listed = [f"{index + 1} ({names[index][:40]})" if names[index] else str(index + 1) for index in indices[:12]]
    return f"channel{'s' * (len(indices) > 1)} {', '.join(listed)}{', ...' * (len(indices) > 12)}"


def find(source: object, names: Sequence[str], wanted: int | str) -> list[int]:
    """Returns the index of the channel with a number, or those of the channels with a name."""
    text = str(wanted).strip().casefold()
    folded, has = [name.casefold() for name in names], f"it has {describe(names, range(len(names)))}"
    if not text.isdecimal():
        word = re.compile(rf"(?<![^\W_]){re.escape(text)}(?![^\W_])")
        for matches in text.__eq__, lambda name: _without_unit(name) == text, word.search:
            if found := [index for index, name in enumerate(folded) if matches(name)]:
                if len({folded[index] for index in found}) > 1:
                    raise InputError(f"{source}: {wanted!r} fits {describe(names, found)}; give the number of one")
                return found
    number = int(text) if text.isdecimal() else _SIDES.get(text, 0) * (len(names) <= 2)
    if not 1 <= number <= len(names):
        raise InputError(f"{source}: has no channel {wanted!r}; {has}{', as they count from 1' * (text == '0')}")
    return [number - 1]


def _without_unit(name: str) -> str:
    """Drops a unit of voltage, but not a remark such as `(ECG)`."""
    return re.sub(r"[(\[]\s*([mµu]?v(olts?)?|a\.?u\.?)\s*[)\]]$", "", name).strip()
