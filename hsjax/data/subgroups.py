"""The subgroup that each recording is in."""

import bisect
from collections.abc import Sequence

import numpy as np

from hsjax.data.records import RecordInfo

MISSING = "missing"
_MOST_VALUES = 6


def subgroup_values(infos: Sequence[RecordInfo], name: str) -> list[str]:
    """Returns each recording's value in a column, as text. Over six different numbers are cut at the tertiles.

    Pass a whole data set's infos, so that every fold gets the same ranges.

    Examples:
        >>> infos = [RecordInfo(str(age), columns={"age": age}) for age in range(20, 65, 5)]
        >>> subgroup_values([*infos, RecordInfo("unknown")], "age")[::3]
        ['20 to 30', '35 to 45', '50 to 60', 'missing']
    """
    values = [info.columns.get(name.lower()) for info in infos]
    pairs = {(info.subject or info.name, value) for info, value in zip(infos, values, strict=True)}
    numbers = np.array([value for _, value in pairs if value is not None and not isinstance(value, str)], float)
    distinct = np.unique(numbers)
    tops = distinct
    if len(distinct) > _MOST_VALUES:
        tops = np.unique(np.quantile(numbers, [1 / 3, 2 / 3, 1], method="inverted_cdf"))
        if len(tops) == 1:  # Most subjects share the largest value.
            tops = distinct[-2:]
    bottoms = distinct[np.searchsorted(distinct, [-np.inf, *tops[:-1]], side="right")] if len(tops) else tops
    ranges = [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in zip(bottoms, tops, strict=True)]
    edges = tops.tolist()
    return [MISSING if v is None else v if isinstance(v, str) else ranges[bisect.bisect_left(edges, v)] for v in values]
