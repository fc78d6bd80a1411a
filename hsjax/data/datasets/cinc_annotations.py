"""CinC 2016's `annotations` folder: states that Liu et al. (2016) corrected by hand, and each record's details."""

import csv
import logging
import math
from pathlib import Path

import numpy as np
import scipy

from hsjax.errors import InputError
from hsjax.io.storage import sort_paths

_RATE = 2000
_STATES = {"S1": 1, "systole": 2, "S2": 3, "diastole": 4, "(N": 0, "N)": 0}  # The brackets enclose noise.
_SEXES = {"F": "Female", "M": "Male"}

_log = logging.getLogger(__name__)


class Annotations:
    """Reads the folder beside the subsets, or else any below `top`. A damaged file is named and passed over."""

    def __init__(self, beside: Path, top: Path) -> None:
        homes = [beside] if beside.is_dir() else top.rglob("annotations")
        files = sort_paths(path for home in homes for path in home.rglob("[!.]*"))
        # The publisher's folder also holds an algorithm's states, as `<record>_StateAns0.mat`.
        self._states = {path.name.partition("_")[0]: path for path in files if path.name.endswith("_StateAns.mat")}
        self._tables = [path for path in files if path.name.replace(" ", "_") == "Online_Appendix_training_set.csv"]

    def read_states(self, record: str, seconds: float) -> np.ndarray | None:
        """Returns rows of start, end and state. Noise is a gap, and so is the unnamed state that follows it."""
        if record not in self._states:
            return None
        try:
            marks = scipy.io.loadmat(self._states[record], squeeze_me=True)["state_ans"].reshape(-1, 2)
            starts = np.minimum((marks[:, 0].astype(float) - 1) / _RATE, seconds)
            states = [_STATES[str(name).strip()] for name in marks[:, 1]]
            if (np.diff(starts) < 0).any():
                raise InputError("its times do not rise")
        except Exception as error:  # SciPy raises errors of many kinds for a damaged file.
            _log.warning("warning: %s: holds no readable states (%r); passed over", self._states[record], error)
            return None
        rows = np.column_stack([starts, np.append(starts[1:], seconds), states]).astype(np.float32)
        return rows[(rows[:, 2] > 0) & (rows[:, 1] > rows[:, 0])]

    def read_details(self) -> dict[str, dict[str, str | float]]:
        """Returns each record's `diagnosis detail`, `age` and `sex`, as far as they are known."""
        details = {}
        for path in self._tables[:1]:
            with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
                rows = csv.DictReader(file, restval="")
                try:
                    details = {row["Challenge record name"].strip(): _details(row) for row in rows}
                except (KeyError, ValueError, csv.Error) as error:
                    _log.warning("warning: %s, line %d: not as published (%r); passed over", path, rows.line_num, error)
        return details


def _details(row: dict[str, str]) -> dict[str, str | float]:
    age = float(row["Age (year)"].strip() or math.nan)
    known: dict[str, str | float] = {
        "diagnosis detail": row["Diagnosis"].strip(),
        "age": "" if math.isnan(age) else age,
        "sex": _SEXES.get(row["Gender"].strip().upper(), ""),
    }
    return {name: value for name, value in known.items() if value != ""}
