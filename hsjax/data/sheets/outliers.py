"""Finding the numbers in a column that are probably no measurements: codes for "missing", and slips."""

import collections
import re
from collections.abc import Iterable

_CODE = re.compile(r"[789]|9+[5-9]|88+|77+|666+|9+\.9+|8+\.8+|255|3276[78]|65535")  # The last are limits of integers.
_FAR_WIDTHS, _FEWEST_TO_JUDGE = 3, 10  # A gap to the other numbers in widths of their range; distinct numbers.
_CODE_WIDTHS, _DIGIT_WIDTHS, _FEWEST_ROWS = 0.75, 0.45, 8  # The same gap for a code, and for one of a single digit.
_SMALLEST_PILE, _PILE_RATIO = 5, 4
_ZERO_WIDTHS, _ZERO_STEPS = 0.25, 8  # The gap above a suspect 0, in widths and in mean steps between the numbers.


def looks_like_a_code(number: float) -> bool:
    """Tells whether a number is one that studies use for "missing", such as 9, 98, 888, 999.9, -99 or -1."""
    return number in range(-9, 0) or bool(_CODE.fullmatch(f"{abs(number):.15g}"))


def find_outliers(numbers: Iterable[float]) -> tuple[list[float], list[float]]:
    """Returns the likely codes for "missing" among the numbers, and the other values that lie far from the rest.

    Each is measured against the ordinary values alone, so neither several codes nor many of one can mask another. A
    number like a code is suspect if a gap parts it from those, or if it is far commoner than any of them.

    Examples:
        >>> find_outliers([*range(20, 80), 650, 888, 999, -1])
        ([-1, 888, 999], [650])
        >>> find_outliers([*range(55, 95, 3), 77, 88, 99]), find_outliers([0, 1, 2, 3, 4, 9] * 2)
        (([], []), ([9], []))
    """
    counts = collections.Counter(numbers)
    if len(counts) < 2:
        return [], []
    ordinary = sorted(number for number in counts if not looks_like_a_code(number))
    if _starts_with_a_lone_zero(ordinary):
        codes, far = find_outliers(number for number in counts.elements() if number)
        return sorted([0, *codes]), far
    bulk = _bulk(ordinary) or [min(counts, key=abs)]
    low, high, rows = bulk[0], bulk[-1], sum(counts[number] for number in bulk)
    commonest, codes = max(counts[number] for number in bulk), []
    for number in sorted(counts.keys() - {*ordinary, *bulk}, key=lambda n: max(bulk[0] - n, n - bulk[-1])):
        widths = _FAR_WIDTHS if rows < _FEWEST_ROWS else _DIGIT_WIDTHS if high < number < 10 else _CODE_WIDTHS
        is_apart = max(low - number, number - high) > max(widths * max(high - low, high / 2), 2)
        is_on_a_scale = number == -1 and low <= 1 and (-2 in counts or len(bulk) < 3)  # Such as -1, 0 and 1.
        is_only_negative = number < 0 <= low and not is_on_a_scale and (low >= 5 or number == -1 or number <= -7)
        usual = max(commonest, counts[number - 1], counts[number + 1])
        is_piled = abs(number) >= 10 and counts[number] >= max(_SMALLEST_PILE, _PILE_RATIO * usual)
        if is_apart or is_only_negative or is_piled:
            codes.append(number)
        else:
            low, high, rows = min(low, number), max(high, number), rows + counts[number]
    far = sorted(set(ordinary) - set(bulk))
    return sorted(codes), far


def is_far_from(number: float, low: float, high: float) -> bool:
    """Tells whether one new number is suspect, given the range of the known ones."""
    gap = max(low - number, number - high)
    if looks_like_a_code(number):
        return gap > max(_CODE_WIDTHS * max(high - low, high / 2), 2) or number < 0 <= low
    return gap > _FAR_WIDTHS * (high - low)


def _starts_with_a_lone_zero(distinct: list[float]) -> bool:
    """Tells whether 0 lies well below all other numbers, as it does when it stands for an unknown age or weight."""
    if len(distinct) <= _FEWEST_TO_JUDGE or distinct[0] != 0:
        return False
    low, *_, high = bulk = _bulk(distinct[1:])
    return low > (high - low) * max(_ZERO_WIDTHS, _ZERO_STEPS / len(bulk))


def _bulk(distinct: list[float]) -> list[float]:
    """Grows the middle half of sorted numbers outwards, as far as no gap is several times its width."""
    if len(distinct) < _FEWEST_TO_JUDGE:
        return distinct
    first, last = len(distinct) // 4, len(distinct) - 1 - len(distinct) // 4
    while True:
        reach = _FAR_WIDTHS * (distinct[last] - distinct[first])
        if first and distinct[first] - distinct[first - 1] <= reach:
            first -= 1
        elif last + 1 < len(distinct) and distinct[last + 1] - distinct[last] <= reach:
            last += 1
        else:
            return distinct[first : last + 1]
