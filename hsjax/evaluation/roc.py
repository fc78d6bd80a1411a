"""One class's ROC curve: the areas under it, its points, and their intervals."""

import numpy as np


def roc_points(positive: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of false and true positives as a threshold falls past each distinct score."""
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(scores) - 1)
    true = np.append(0, np.cumsum(positive[order])[ends])
    return np.append(0, ends + 1) - true, true


class Ranking:
    """Subjects in the order of their scores. They are sorted once, so that a resample is scored in linear time."""

    def __init__(self, positive: np.ndarray, scores: np.ndarray) -> None:
        order = np.argsort(-scores, kind="stable")
        self._ill, self._well = order[positive[order]], order[~positive[order]]
        ill, well = -scores[self._ill], -scores[self._well]
        # For each positive subject, how many others score higher, and how many at least as high.
        self._well_above, self._well_through = np.searchsorted(well, ill), np.searchsorted(well, ill, "right")
        self._ill_through = np.searchsorted(ill, ill, "right")

    @np.errstate(invalid="ignore")
    def scores(self, counts: np.ndarray, specificity: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns AUROC, average precision, and the best sensitivity that keeps a specificity, for rows of counts."""
        ill = counts.take(self._ill, axis=-1)
        true, false = _running_totals(ill), _running_totals(counts.take(self._well, axis=-1))
        n_ill, n_well = true[..., -1], false[..., -1]
        true, above = true.take(self._ill_through, axis=-1), false.take(self._well_above, axis=-1)
        false = false.take(self._well_through, axis=-1)
        allowed = (1 - specificity) * n_well[..., None] + 1e-9  # 1 - 0.9 falls just short of 0.1.
        return (
            (n_ill * n_well - np.vecdot(ill, above + false) / 2) / (n_ill * n_well),
            np.vecdot(ill, true / np.maximum(true + false, 1e-300)) / n_ill,
            np.where(n_well > 0, np.vecdot(ill, false <= allowed) / n_ill, np.nan),
        )

    def band(self, rates: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Returns the sensitivity at each false positive rate, and the low and high ends of its 95% interval.

        Two errors add in squares: that of the threshold, which lies between two order statistics of the negative
        scores, and that of the share of positives above it. A bootstrap misses the first near the curve's ends,
        because it never draws a score beyond those in the sample.
        """
        import scipy.stats  # It is slow to import.

        if not len(self._ill) or not len(self._well):
            return np.full((3, len(rates)), np.nan)
        n_ill, n_well = len(set(groups[self._ill])), len(set(groups[self._well]))

        def curve(at: np.ndarray) -> np.ndarray:
            return np.searchsorted(self._well_through, at * len(self._well) + 1e-9, "right") / len(self._ill)

        fewest, most = (np.maximum(scipy.stats.binom.ppf(q, n_well, rates), 0) for q in (0.025, 0.975))
        value = curve(rates)
        hits, misses = value * n_ill, (1 - value) * n_ill
        lowest = np.where(hits > 0, scipy.special.betaincinv(hits, misses + 1, 0.025), 0)
        highest = np.where(misses > 0, scipy.special.betaincinv(hits + 1, misses, 0.975), 1)
        low = value - np.hypot(value - lowest, value - curve((fewest - 1) / n_well))
        high = value + np.hypot(highest - value, curve(most / n_well) - value)
        return np.clip([value, np.where(rates < 1, low, 1), high], 0, 1)


def _running_totals(counts: np.ndarray) -> np.ndarray:
    totals = np.zeros((*counts.shape[:-1], counts.shape[-1] + 1))
    np.cumsum(counts, axis=-1, out=totals[..., 1:])
    return totals
