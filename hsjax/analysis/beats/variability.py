"""Heart rate variability in the time domain."""

import numpy as np

VARIABILITY_COLUMNS = "n_intervals", "heart_rate_bpm", "mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_percent"
_FEWEST = 2


def heart_rate_variability(intervals: np.ndarray) -> dict[str, float]:
    """Returns each of `VARIABILITY_COLUMNS`, from successive intervals in ms. No difference is taken across a NaN.

    Examples:
        >>> values = heart_rate_variability(np.array([800, 860, np.nan, 1000, 980, 1000]))
        >>> values["mean_nn_ms"], round(values["rmssd_ms"], 1), round(values["pnn50_percent"])
        (928.0, 38.3, 33)
    """
    known, changes = (values[~np.isnan(values)] for values in (intervals, np.diff(intervals)))
    values = {"n_intervals": len(known), **dict.fromkeys(VARIABILITY_COLUMNS[1:], np.nan)}
    if len(known) >= _FEWEST:
        mean = float(known.mean())
        values |= {"heart_rate_bpm": 60_000 / mean, "mean_nn_ms": mean, "sdnn_ms": float(known.std(ddof=1))}
    if len(changes) >= _FEWEST:
        values["rmssd_ms"] = float(np.sqrt(np.mean(changes**2)))
        values["pnn50_percent"] = 100 * float(np.mean(np.abs(changes) > 50))
    return values
