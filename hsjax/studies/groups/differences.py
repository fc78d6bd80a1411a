"""Each group's summary of a measure, and the differences between groups. A value is one patient's."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

FEWEST_PATIENTS = 3
ALPHA = 0.05
SUMMARY_COLUMNS = "column", "group", "measure", "n_patients", "n", "mean", "sd", "median", "q1", "q3"
DIFFERENCE_COLUMNS = (
    "column", "group", "versus", "measure", "n", "n_versus", "difference", "low", "high", "p_value",
    "low_corrected", "high_corrected", "p_corrected", "n_tests",
)  # fmt: skip


def summarize(column: str, groups: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]]:
    """Returns a row of `SUMMARY_COLUMNS` per group and measure, given each group's table of patients by measures."""
    rows = []
    for (group, table), measure in itertools.product(groups.items(), next(iter(groups.values()), ())):
        known = table[measure].dropna()
        numbers = len(table), len(known), known.mean(), known.std(), *known.quantile([0.5, 0.25, 0.75])
        rows.append(dict(zip(SUMMARY_COLUMNS, (column, group, measure, *numbers), strict=True)))
    return rows


def compare_groups(column: str, groups: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]]:
    """Returns a row of `DIFFERENCE_COLUMNS` per pair of groups and measure that can be tested.

    Welch's test errs if a small group's values are skewed, and Student's if the variances differ. So both are made,
    and the larger p-value and the wider interval count. Bonferroni's correction widens the intervals to match.
    """
    found = []
    for versus, group in itertools.combinations(groups, 2):
        for measure in groups[group]:
            x, y = (groups[name][measure].dropna().to_numpy(float) for name in (group, versus))
            if min(len(x), len(y)) >= FEWEST_PATIENTS and (np.ptp(x) or np.ptp(y)):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Precision loss")  # One group may be constant.
                    tests = [scipy.stats.ttest_ind(x, y, equal_var=is_pooled) for is_pooled in (False, True)]
                found.append(((column, group, versus, measure, len(x), len(y), x.mean() - y.mean()), tests))
    rows = ((*facts, *_corrected(tests, 1), *_corrected(tests, len(found)), len(found)) for facts, tests in found)
    return [dict(zip(DIFFERENCE_COLUMNS, row, strict=True)) for row in rows]


def _corrected(tests: Sequence[Any], n_tests: int) -> tuple[float, float, float]:
    """Returns the ends of the widest interval and the largest p-value, as one of so many tests."""
    low, high = min(test.confidence_interval(1 - ALPHA / n_tests) for test in tests)  # They share their centre.
    return low, high, min(n_tests * max(test.pvalue for test in tests), 1.0)
