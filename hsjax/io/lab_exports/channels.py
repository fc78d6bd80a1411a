"""Choosing and combining the channels of a recording, by their names and their content."""

import enum
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hsjax.errors import InputError
from hsjax.io import notices

MEAN = "mean"
MOST_CHANNELS = 64
_DEAD_BELOW = 0.05  # Of the loudest channel's amplitude.

# For telling whether two channels hold the same sound.
_BAND_EDGES = 20, 40, 80, 160, 320, 640, 1000  # Hz. Drift lies below, and hiss above.
_MOST_FRAMES = 64
_LEAST_CORRELATION = 0.8
_HUM_WEIGHT, _HUM_WIDTH = 0.01, 2.5
_NOTABLE_SHARE, _MOST_IMBALANCE = 0.02, 4
_COHERENT_ABOVE, _MOST_PHASE = 0.7, np.pi / 3

_MOST_SAMPLES = 1_000_000  # For telling a trigger.


class Channel(NamedTuple):
    """One signal of a file. It is read, and its faults count, only if it may be the sound.

    Attributes:
        name: Empty if it has none.
        read: Returns its float32 samples and their rate.
        is_usable: False if it is known to be empty, or too slow for a sound.
        read_exact: Reads it as a further channel, if that differs: with NaN where it is invalid, and at its exact
            rate, however low.
    """

    name: str
    read: Callable[[], tuple[np.ndarray, int]]
    is_usable: bool = True
    read_exact: Callable[[], tuple[np.ndarray, float]] | None = None


class Sound(NamedTuple):
    """A channel, or the mean of several that hold the same sound. `label` names them."""

    label: str
    audio: np.ndarray
    rate: int


# It gets the different sounds of a recording, likeliest first, and returns one of them and the reason.
Chooser = Callable[[Sequence[Sound]], tuple[Sound, str]]
ChannelChoice = int | str | Chooser | None


def as_channels(samples: np.ndarray, rate: int) -> list[Channel]:
    """Splits samples of shape `(time, channels)` into channels."""
    names = ["left", "right"] if samples.shape[1] == 2 else [""] * samples.shape[1]
    return [Channel(name, functools.partial(lambda x: (x, rate), x)) for name, x in zip(names, samples.T, strict=True)]


def select(source: object, channels: Sequence[Channel], choice: ChannelChoice = None) -> tuple[np.ndarray, int]:
    """Returns the mono samples and the rate of the chosen channel. A warning names a channel that was guessed."""
    return choose(source, channels, choice)[:2]


def choose(
    source: object, channels: Sequence[Channel], choice: ChannelChoice, *, taken: Sequence[int] = ()
) -> tuple[np.ndarray, int, int]:
    """As `select`, and also returns the channel's index. Those that are `taken` as further channels are no sound."""
    names = [channel.name for channel in channels]
    if callable(choice) or choice is None or choice in ("", MEAN):
        offered = [index for index in range(len(channels)) if index not in taken]
        indices = _candidates(source, channels, offered) if offered or not taken else []
    else:
        offered = indices = [index for index in find(source, names, choice) if index not in taken]
    if not indices:
        raise InputError(
            f"{source}: --channels takes {describe(names, taken)}, which leaves none to read as the sound; "
            f"hsjax finds samples in {describe(names, range(len(names)))}"
        )
    if len(indices) > MOST_CHANNELS:
        raise InputError(f"{source}: has {len(indices)} channels, and the limit is {MOST_CHANNELS}; give --channel")
    read = {index: _read(source, channels[index], describe(names, [index]) * (len(names) > 1)) for index in indices}
    if choice == MEAN and len({(len(audio), rate) for audio, rate in read.values()}) > 1:
        raise InputError(f"{source}: {describe(names, indices)} differ in rate or length, so they have no mean")
    if choice == MEAN or len(offered) == 1:
        return _mean(read, indices), read[indices[0]][1], indices[0]

    live = [index for index in indices if np.ptp(read[index][0])] or indices[:1]
    groups = _groups(names, read, [index for index in live if not _is_control_signal(read[index][0])] or live)
    # A constant channel has no weight in a mean, but it decides the rounding, on which data sets' hashes depend.
    constant = [index for index in indices if index not in live and len(read[index][0]) == len(read[live[0]][0])]
    terms = [sorted(groups[0] + constant)] if groups == [live] else groups
    means = [Sound(describe(names, g), _mean(read, term), read[g[0]][1]) for g, term in zip(groups, terms, strict=True)]
    level = [float(sound.audio[:: 1 + len(sound.audio) // 1_000_000].std(dtype=float)) for sound in means]
    longest = max(len(sound.audio) for sound in means)
    order = sorted(
        range(len(groups)),
        key=lambda n: (
            rank_of(names[groups[n][0]]),
            len(means[n].audio) < 0.9 * longest,
            level[n] < _DEAD_BELOW * max(level),
        ),
    )
    sound, reason = means[order[0]], ""
    if len(order) > 1:
        sound, reason = (
            choice([means[n] for n in order]) if callable(choice) else (sound, "by their order and not by listening")
        )
    used = groups[[each.label for each in means].index(sound.label)]
    if rest := [index for index in offered if index not in used and (index in live or index not in read)]:
        chosen = f"read {sound.label} and not {describe(names, rest)}{f', {reason}' * bool(reason)}"
        notices.warn(source, f"its channels differ: {chosen}; choose with --channel, or channel= in Python")
    return sound.audio, sound.rate, used[0]


def to_mono(channels: np.ndarray) -> np.ndarray:
    """Averages `(time, channels)`, after a dead channel is dropped and an inverted one turned over."""
    if channels.shape[1] == 1:
        return np.ascontiguousarray(channels[:, 0])
    covariance = np.atleast_2d(np.cov(channels[:: 1 + len(channels) // 1_000_000].T, bias=True))
    live = covariance.diagonal() >= _DEAD_BELOW**2 * covariance.diagonal().max()
    weights = live * np.where(covariance[live.argmax()] < 0, -1, 1) / live.sum()
    return channels @ weights.astype(np.float32)


def _candidates(source: object, channels: Sequence[Channel], offered: Sequence[int]) -> list[int]:
    """Lists the offered channels that may be the sound, judging by their names."""
    usable = [index for index in offered if channels[index].is_usable] or offered
    ranks = {index: rank_of(channels[index].name) for index in usable}
    if (best := min(ranks.values(), default=Rank.NEVER)) == Rank.NEVER:
        among = describe([channel.name for channel in channels], range(len(channels))) if channels else "none"
        raise InputError(
            f"{source}: no channel is named PCG, so hsjax cannot tell which is the sound; it has {among}. "
            "Name one with --channel"
        )
    return [index for index, rank in ranks.items() if rank <= (Rank.UNKNOWN if best == Rank.SOUND else best)]


def _read(source: object, channel: Channel, label: str) -> tuple[np.ndarray, int]:
    audio, rate = channel.read()
    if not audio.size:
        raise InputError(f"{source}: the file holds no samples")
    if not np.isfinite(audio).all():
        raise InputError(f"{source}: some samples are not finite{f', in {label}' * bool(label)}")
    return audio, rate


def _groups(names: Sequence[str], read: dict[int, tuple[np.ndarray, int]], indices: Sequence[int]) -> list[list[int]]:
    """Gathers the channels that hold one sound. Two that are named as different sounds stay apart."""

    def are_alike(i: int, j: int) -> bool:
        (a, rate), (b, other_rate) = read[i], read[j]
        may_be = names[i] == names[j] or min(rank_of(names[i]), rank_of(names[j])) >= Rank.UNKNOWN
        return may_be and (len(a), rate) == (len(b), other_rate) and _are_one_sound(a, b, rate)

    groups: list[list[int]] = []
    for index in indices:
        if home := next((group for group in groups if are_alike(group[0], index)), None):
            home.append(index)
        else:
            groups.append([index])
    return groups


def _mean(read: dict[int, tuple[np.ndarray, int]], indices: Sequence[int]) -> np.ndarray:
    parts = [read[index][0] for index in indices]
    return to_mono(np.column_stack(parts) if len(parts) > 1 else parts[0][:, None])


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
    """Ranks a channel by its name. A field such as `ecg.data` is ranked by its last part that says anything."""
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


def _are_one_sound(a: np.ndarray, b: np.ndarray, rate: int) -> bool:
    """Tells whether two channels differ by so little, besides gain and polarity, that their mean loses nothing."""
    size = min(rate, len(a))
    frequencies = np.fft.rfftfreq(size, 1 / rate)
    frequencies = frequencies[frequencies < _BAND_EDGES[-1]]
    x, y = (_frames(samples, size)[:, : len(frequencies)] for samples in (a, b))
    # Unrelated channels of one recorder share its mains hum.
    is_hum = np.any([np.abs((frequencies + mains / 2) % mains - mains / 2) < _HUM_WIDTH for mains in (50, 60)], axis=0)
    bands = np.digitize(frequencies, _BAND_EDGES) == np.arange(1, len(_BAND_EDGES))[:, None]
    weights = bands * np.where(is_hum, _HUM_WEIGHT, 1)
    xx, yy, xy = (weights @ product.sum(axis=0) for product in (np.abs(x) ** 2, np.abs(y) ** 2, x * y.conj()))
    if not xx.sum() * yy.sum():
        return False
    correlation = xy.sum().real / np.sqrt(xx.sum() * yy.sum())
    less, more = np.sort([xx / xx.sum(), yy / yy.sum()], axis=0)
    is_in_one_only = (more > _NOTABLE_SHARE) & (more > _MOST_IMBALANCE * less)
    # A delayed copy agrees in the low bands, and cancels in higher ones.
    cancels = (np.abs(xy) > _COHERENT_ABOVE * np.sqrt(xx * yy)) & (np.abs(np.angle(xy * correlation)) > _MOST_PHASE)
    return bool(abs(correlation) >= _LEAST_CORRELATION and not (is_in_one_only | cancels).any())


def _is_control_signal(samples: np.ndarray) -> bool:
    """Tells a trigger, which switches between levels, or a counter, which rises by one step."""
    x = samples[:_MOST_SAMPLES].astype(float)
    if len(np.unique(x)) <= 4:
        return True
    steps, is_high = np.diff(x), x > (x.min() + x.max()) / 2
    if (step := np.median(steps)) > 0 and np.mean(np.abs(steps - step) < step / 100) > 0.9:
        return True
    high, low = x[is_high], x[~is_high]
    has_two_levels = max(high.std(), low.std()) < 0.07 * (high.mean() - low.mean())
    # One loud pop would make any sound look flat.
    return bool(has_two_levels and np.count_nonzero(np.diff(is_high)) > 3 and 0.002 < is_high.mean() < 0.998)


def _frames(samples: np.ndarray, size: int) -> np.ndarray:
    if len(samples) < 4 * size:  # The window would hide much of a short clip.
        samples = np.pad(samples, size // 2, mode="edge")
    count = min(_MOST_FRAMES, 2 * len(samples) // size)
    starts = np.linspace(0, len(samples) - size, count).astype(int)
    frames = np.stack([samples[start : start + size] for start in starts]).astype(float)
    return np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * np.hanning(size))
