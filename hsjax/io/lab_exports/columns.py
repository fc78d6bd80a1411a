"""The columns that text and array files are read into, and the sample rate that a column of times gives."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsjax.errors import InputError
from hsjax.io.limits import RATES

FEWEST_SAMPLES = 100
RATE_NAME = (
    r"fs|sr|srate|fsample|f_s|sfreq|(?:sampl(?:e|ing)|acquisition|scan)[ _-]*(?:rate|freq(?:uency)?)"
    r"|(?<!\d)(?<!\d )samples[ _]*(?:per[ _]*|/)s(?:ec(?:ond)?)?|abtast(?:rate|frequenz)"
)
TIME_OF_DAY = "time (hh:mm:ss)"
_UNITS = {
    r"ns|nsec|nanos\w*": 1e-9,
    r"[uµμ]s(ec)?|micros\w*": 1e-6,
    r"ms|msecs?|millis\w*": 1e-3,
    r"s|se[ck]s?|seconds?|sekunden": 1.0,
    r"mins?|minute[ns]?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
_TIME = re.compile(r"^t\b|\b(time(stamps?)?|stamp|elapsed|zeit|temps|tiempo|tempo|tijd)\b")
DAY = 86_400
_TOLERANCE = 0.02
_LONGEST_BURST_SECONDS = 0.25  # A computer stamps samples when their packet arrives.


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


class Clock(NamedTuple):
    """A column that counts time or samples."""

    name: str
    values: np.ndarray

    @property
    def unit(self) -> float | None:
        """The unit in seconds, if the name states it."""
        return unit_in(self.name)

    @property
    def is_time(self) -> bool:
        """Whether its name says that it is a time."""
        return bool(self.unit or _TIME.search(_words(self.name)))

    @property
    def is_time_of_day(self) -> bool:
        """Whether it was written as hours, minutes and seconds."""
        return self.name == TIME_OF_DAY

    def step(self) -> tuple[float, float]:
        """Returns the mean step, and the share by which the clock's resolution leaves it in doubt."""
        values = self.values.astype(float)
        ticks = np.flatnonzero(np.diff(values) > 0) + 1
        span, resolution = values[-1] - values[0], np.median(values[ticks] - values[ticks - 1])
        is_coarse = len(values) > 2 * len(ticks) and resolution > span / 1000
        if len(ticks) > 1 and (is_coarse or self.is_time_of_day):  # Such a clock is nearest the truth when it ticks.
            return np.polyfit(ticks, values[ticks] - values[0], 1)[0], 1 / len(ticks) ** 2
        return span / (len(values) - 1), resolution / span


def unit_in(text: str) -> float | None:
    """Returns the seconds in the unit of time that a text names.

    Examples:
        >>> [unit_in(text) for text in ("Time (min)", "timeMs", "t/µs", "milliSec", "time")]
        [60.0, 0.001, 1e-06, 0.001, None]
    """
    if text == TIME_OF_DAY:
        return 1.0
    return next((unit for name, unit in _UNITS.items() if re.search(rf"(?<!\w)({name})\b", _words(text))), None)


def without_gaps(name: str, values: np.ndarray) -> np.ndarray:
    """Fills in the empty cells of a column that is named as a time. Some programs stamp only every few rows."""
    if not Clock(name, values).is_time or not 1 < len(known := np.flatnonzero(np.isfinite(values))) < len(values):
        return values
    if not is_clock(name, values[known]):
        return values
    slope = (values[known[-1]] - values[known[0]]) / (known[-1] - known[0])
    line = slope * np.arange(len(values))
    return line + np.interp(np.arange(len(values)), known, values[known] - line[known])


def is_clock(name: str, values: np.ndarray) -> bool:
    """Tells whether a column counts time or samples. One named as a time may restart, which `rate_of` then refuses."""
    if len(values) < 3:
        return False
    if not values[-1] > values[0]:
        return False
    falls, rises = np.count_nonzero(~(values[1:] >= values[:-1])), np.count_nonzero(values[1:] > values[:-1])
    return not falls or (Clock(name, values).is_time and bool(falls < 0.05 * rises))


def rate_of(path: Path, stated: Collection[float], clocks: Sequence[Clock], file_rate: int | None) -> float | None:
    """Returns the one rate that the file gives, and refuses one that contradicts itself or skips.

    A stated rate and that of a time column may differ by up to 2%.
    """
    # An event counter or a slowly rising temperature keeps no time.
    clocks = [clock for clock in clocks if clock.is_time or np.mean(clock.values[1:] > clock.values[:-1]) > 0.01]
    for clock in clocks:
        _require_even_steps(path, clock)
    rates = sorted(stated)
    for clock in clocks:
        (step, doubt), unit = clock.step(), clock.unit
        is_seconds = not unit and step <= 1 / RATES[0]  # It can be nothing longer, if it is to be a sound's.
        if not rates and (unit or is_seconds):
            rates = [1 / (step * (unit or 1))]
        elif rates and (clock.is_time or (is_seconds and not clock.name)):
            units = [unit] if unit else [*_UNITS.values(), DAY]
            fits = [rate for rate in rates if any(abs(rate * step * u - 1) <= _TOLERANCE + doubt for u in units)]
            if not fits and (unit or step != 1):  # Steps of 1 may count samples.
                found = f"gives {1 / (step * (unit or 1)):.6g} Hz" if unit or is_seconds else f"has steps of {step:.6g}"
                raise InputError(
                    f"{path}: it states a rate of {rates[0]:g} Hz, but its time column {found}, which is a conflict; "
                    "correct or delete the wrong one"
                )
            rates = fits or rates
    if len({round(rate) for rate in rates}) > 1:
        if file_rate not in rates:
            listed = ", ".join(f"{rate:g}" for rate in rates)
            raise InputError(f"{path}: states several rates ({listed}); keep one, or choose it with --sample_rate")
        return file_rate
    return rates[0] if rates else file_rate


def _words(name: str) -> str:
    return re.sub("(?<=[a-z]{4})(?=[A-Z])|_", " ", re.sub("(?i)(milli|micro|nano)s", r"\1s", name)).lower()


def _require_even_steps(path: Path, clock: Clock) -> None:
    """Refuses a clock that skips. It may tick more slowly than the samples come."""
    steps = np.diff(clock.values.astype(float))
    allowed = 5 * max(steps.mean(), np.median(steps[steps > 0]))
    if clock.values[0] > 1e9 or clock.is_time_of_day:
        allowed = max(allowed, _LONGEST_BURST_SECONDS / (clock.unit or (1e-3 if clock.values[0] > 1e12 else 1)))
    if (sizes := np.abs(steps)).max() > allowed:
        raise InputError(f"{path}: {clock.name or 'its time'} jumps after {sizes.argmax() + 1} samples; cut it there")
