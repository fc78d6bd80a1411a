"""Withholding the measurements that the neighbouring beats cast doubt on."""

import numpy as np

_USUAL_REACH, _SPLIT_REACH = 10, 8  # Beats on either side.
_UNUSUAL_RATIO, _PAUSE_RATIO, _PAUSE_SECONDS, _UNLIKE_BY = 1.15, 1.6, 1.6, 0.2
_NOISY_DB, _QUIET_DB, _HIDING_DB = 4, -20, -12  # Of diastole: above its usual level, and against the sounds.
_SPLITS_ALIKE = 0.015  # Seconds.


def recurring_splits(splits: np.ndarray) -> np.ndarray:
    """Blanks each split that too few beats around it share. A knock beside S2 passes for a split, but only once."""
    around = _around(splits, _SPLIT_REACH)
    is_shared = (np.abs(around - splits[:, None]) <= _SPLITS_ALIKE).sum(axis=1) >= min(3, (len(splits) + 1) // 2)
    return np.where(is_shared, splits, np.nan)


def doubtful_intervals(intervals: np.ndarray, similarity: np.ndarray, diastole_level: np.ndarray) -> np.ndarray:
    """Marks the unusual intervals that lie in noise or beside an unusual S1, where a beat may be missed or false."""
    ratios = intervals / _usual(intervals)
    is_noisy = diastole_level > np.maximum(_usual(diastole_level) + _NOISY_DB, _QUIET_DB)
    is_unlike = similarity < _usual(similarity) - _UNLIKE_BY
    is_unclear = is_noisy | np.append(False, is_noisy[:-1]) | is_unlike | np.append(is_unlike[1:], False)
    may_hide_a_beat = ((ratios > _PAUSE_RATIO) | (intervals > _PAUSE_SECONDS)) & (diastole_level > _HIDING_DB)
    return may_hide_a_beat | (is_unclear & (np.maximum(ratios, 1 / ratios) > _UNUSUAL_RATIO))


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    margin = np.full(reach, np.nan)
    return np.concatenate([margin, values, margin])[np.arange(len(values))[:, None] + np.arange(2 * reach + 1)]


def _usual(values: np.ndarray) -> np.ndarray:
    """Returns a running median that skips NaN."""
    around = np.sort(_around(values, _USUAL_REACH))
    return around[np.arange(len(values)), np.count_nonzero(~np.isnan(around), axis=1) // 2]
