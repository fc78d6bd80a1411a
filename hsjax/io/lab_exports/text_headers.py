"""The rate and the length that the lines above a table of samples state. A number is read whole or not at all."""

import re
from pathlib import Path

from hsjax.errors import InputError
from hsjax.io.lab_exports.columns import RATE_NAME, unit_in
from hsjax.io.limits import RATES

# It takes in all that may belong to the number, and gives none of it back.
_NUMBER = r"(?P<number>(?>(?:\d{1,3}(?:[ '’_\u202f]\d{3}(?!\d))+|\d+|(?=\.\d))(?:[.,]\d+)*(?:e[-+]?\d+)?))(?![/:^*×]\d)"
_KEY = r"(?:^|[,;\t|])[^\w\n]{0,8}"  # A common word counts only where it opens a field.
_GAP = r"[^\w\n]{0,20}?(?:(?:in )?(?P<before>[a-zµμ/]{1,12})[^\w\n]{1,20}?)??(?<![-\d.])"
_AFTER = r"[ \t,;]{0,3}[(\[]?(?P<after>[a-zµμ/]*)"
_RATES = [
    re.compile(pattern, re.IGNORECASE | re.MULTILINE)
    for pattern in (
        rf"{_KEY}rate{_GAP}{_NUMBER} ?(?P<after>k?hz)",
        rf"(?<![a-z])(?:{RATE_NAME})(?:_?(?P<joined>k?hz))?\b(?:[:=] ?\n)?{_GAP}{_NUMBER}{_AFTER}",
        rf"(?:sampled|recorded) at {_NUMBER} ?(?P<after>k?hz)",
        rf"(?<![\w.,]){_NUMBER} ?(?P<after>k?(?:samples|sa?)(?:/| per )s(?:ec(?:ond)?)?|k?sps)\b",
    )
]
_INTERVALS = [
    re.compile(pattern, re.IGNORECASE | re.MULTILINE)
    for pattern in (
        rf"(?:sampl(?:e|ing)[ _-]*(?:interval|period)|{_KEY}(?:interval|dt|delta[ _][xt]|time[ _]?step))\b"
        rf"{_GAP}{_NUMBER}{_AFTER}",
        rf"(?<![\w.,]){_NUMBER} ?(?P<after>[a-zµμ]+) ?/ ?sample\b",
    )
]
_LENGTH = re.compile(
    rf"{_KEY}(?P<key>(?:(?:total|record(?:ing)?) )?(?:length(?: processed)?|duration)|sample[ _]count"
    rf"|(?:(?:number of|no\. of|total|num|n)[ _]?)?samples)\b{_GAP}{_NUMBER}{_AFTER}",
    re.IGNORECASE | re.MULTILINE,
)
_FREQUENCY_UNIT = re.compile(r"(k?)(hz|sps|sa?/s|samples.*|)")


def stated_rates(opening: str) -> frozenset[float]:
    """Returns each rate that is stated as a frequency or as an interval.

    Examples:
        >>> [set(stated_rates(text)) for text in ("fs=4000,16 bit", "Sample rate: 44,1 kHz", "0.5 msec/sample")]
        [{4000.0}, {44100.0}, {2000.0}]
    """
    rates, from_intervals = set(), set()
    for match in (match for pattern in _RATES for match in pattern.finditer(opening)):
        before, *units = ((match.groupdict().get(name) or "").lower() for name in ("before", "joined", "after"))
        if before in ("is", "of", "was") or _FREQUENCY_UNIT.fullmatch(before):
            scale = 1000 if any(unit[:1] == "k" and _FREQUENCY_UNIT.fullmatch(unit) for unit in (before, *units)) else 1
            readings = _possible_values(
                match["number"], has_unit=bool(units[1] and _FREQUENCY_UNIT.fullmatch(units[1]))
            )
            rates |= _only_possible_rate([scale * reading for reading in readings])
    for match in (match for pattern in _INTERVALS for match in pattern.finditer(opening)):
        unit = unit_in(match["after"]) or unit_in(match.groupdict().get("before") or "")
        readings = [
            1 / (reading * (unit or 1)) for reading in _possible_values(match["number"], has_unit=True) if reading
        ]
        from_intervals |= _only_possible_rate([reading for reading in readings if _is_rate(reading)])
    # An interval is often rounded, so beside a rate it counts only if it says something else.
    return frozenset(rates | {rate for rate in from_intervals if all(abs(rate / (r or 1) - 1) > 0.02 for r in rates)})


def check_length(path: Path, opening: str, rows: int, channels: int, rates: frozenset[float]) -> None:
    """Refuses a table whose header states another number of samples, or another duration."""
    if "LabVIEW" in opening:  # It states the length of the first segment.
        return
    for match in _LENGTH.finditer(opening):
        unit = unit_in(match["after"]) or unit_in(match["before"] or "")
        readings = _possible_values(match["number"], has_unit=bool(unit))
        if "/" in match["after"] or not any(readings) or stated_rates(match[0]):
            continue
        if unit and "sample" not in match["key"].lower():
            digits = len(re.sub(r"^[^.,]*[.,]?", "", match["number"]))
            slack = unit * 10.0**-digits
            held = [rows / rate for rate in rates if rate]
            if held and not any(
                abs(r * unit - seconds) <= slack + 0.02 * seconds for r in readings for seconds in held
            ):
                stated = f"a duration of {readings[0] * unit:g} s, but it holds {held[0]:g} s"
                raise InputError(f"{path}: its header states {stated}; it is truncated, or the header is wrong")
        elif not match["before"] and "sample" in (match["key"] + match["after"]).lower():
            require_length(path, readings, rows, channels)


def require_length(path: Path, stated: list[float], rows: int, channels: int = 1) -> None:
    """Refuses a table that fits none of the given counts, whether they are of one channel or of all."""
    if not any(abs(count - held) <= 1 for count in stated for held in (rows, rows * channels)):
        raise InputError(
            f"{path}: its header states {max(stated):.0f} samples, but it holds {rows}; "
            "it is truncated, or the header is wrong"
        )


def _possible_values(number: str, *, has_unit: bool) -> list[float]:
    """Returns what a number can mean, since a comma may mark decimals, thousands, or the next field."""
    text, spellings = re.sub(r"[^\d.,eE+-]", "", number), []
    if "," not in text:
        spellings.append(text)
    for group, point in (",", "."), (".", ","):
        if re.fullmatch(rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d+)?", text):
            spellings.append(text.replace(group, "").replace(point, "."))
    if "," in text and not has_unit and "e" not in text.lower():
        spellings.append(text.partition(",")[0])
    elif "." not in text:
        spellings.append(text.replace(",", "."))
    return [
        float(spelling) for spelling in dict.fromkeys(spellings) if spelling.count(".") <= 1 and float(spelling) < 1e15
    ]


def _only_possible_rate(readings: list[float]) -> set[float]:
    """Returns the only reading that a recorder can have. With none, the first goes on to be refused by its value."""
    possible = [reading for reading in readings if _is_rate(reading)]
    if len(possible) > 1 and possible[0] < possible[1]:  # 500.000 has a decimal point, while 500,000 is unclear.
        return {possible[0]}
    return set() if len(possible) > 1 else set((possible or readings)[:1])


def _is_rate(value: float) -> bool:
    return RATES[0] - 0.5 <= value <= RATES[-1]
