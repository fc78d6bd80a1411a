"""CirCor's text formats: patient descriptions and segmentations.

They may be UTF-8 or UTF-16, with any line ends. `nan` means unknown.
"""

import glob
import math
import re
from pathlib import Path

import numpy as np

from hsjax.data.records import MURMUR, OUTCOME, RecordInfo
from hsjax.errors import InputError
from hsjax.io.storage import sort_paths
from hsjax.io.text import read_lines, read_rows, text_of_start

AGE_GROUPS = ("Neonate", "Infant", "Child", "Adolescent", "Young Adult")
SEXES = ("Female", "Male")


def find_patients(folder: Path) -> list[Path]:
    """Lists the patient descriptions in a folder, or else in the `training_data` folder below it."""
    for home in folder, *sort_paths(folder.rglob("training_data")):
        if found := sort_paths(path for path in home.glob("[!.]*.txt") if _is_patient(path)):
            return found
    return []


def _is_patient(path: Path) -> bool:
    """Tells a patient's description from another text file, such as a licence.

    Its name or the recordings beside it are enough, so that a damaged description is reported and not skipped.
    """
    if path.stem.isdecimal() or any(path.parent.glob(f"{glob.escape(path.stem)}_*.wav")):
        return True
    with open(path, "rb") as file:
        return bool(
            re.search(r"(?im)^ *(AV|PV|TV|MV|Phc)\s.*\.wav\b|\A\S+ +\d+ +\d+\s*$", text_of_start(file.read(4096)) or "")
        )


def read_patient(path: Path, *, labels: bool = True) -> dict[Path, RecordInfo]:
    """Reads a `<patient>.txt`, and returns the metadata of each audio file that it lists.

    With `labels=False`, only the sites and demographics are read.
    """
    fields: dict[str, str] = {}
    sites: dict[Path, str] = {}
    for _, line in read_lines(path):
        if line.startswith("#"):
            key, _, value = line[1:].partition(":")
            fields[key.strip().lower()] = "" if value.strip().lower() == "nan" else value.strip()
        else:
            site, *names = line.split()
            sites |= {path.parent / Path(name).name: site for name in names if name.lower().endswith(".wav")}
    if not sites:
        raise InputError(f"{path}: lists no WAV file")

    def choice(key: str, allowed: tuple[str, ...]) -> str:
        value = fields.get(key, "").title()
        if value and value not in allowed:
            raise InputError(f"{path}: {key} must be one of {', '.join(allowed)} or nan, got {fields[key]!r}")
        return value

    def number(key: str) -> float:
        try:
            return float(fields.get(key) or math.nan)
        except ValueError as error:
            raise InputError(f"{path}: {key} must be a number or nan, got {fields[key]!r}") from error

    answers = {task.name: choice(task.name, task.classes) for task in (MURMUR, OUTCOME) if labels}
    findings = fields if labels else {}
    grades = {findings.get(f"{phase} murmur grading", "").partition("/")[0] for phase in ("systolic", "diastolic")}
    return {
        audio: RecordInfo(
            name=audio.stem,
            subject=path.stem,
            labels={task: answer for task, answer in answers.items() if answer},
            source=findings.get("campaign", ""),
            site=site,
            audible=site in findings.get("murmur locations", "").split("+"),
            systolic_timing=findings.get("systolic murmur timing", ""),
            diastolic_timing=findings.get("diastolic murmur timing", ""),
            age=choice("age", AGE_GROUPS),
            sex=choice("sex", SEXES),
            height_cm=number("height"),
            weight_kg=number("weight"),
            pregnant=choice("pregnancy status", ("True", "False")) == "True",
            murmur_grade="loud" if grades & {"III", "IV", "V", "VI"} else "soft" if grades & {"I", "II"} else "",
            is_loudest_site=site == findings.get("most audible location"),
        )
        for audio, site in sites.items()
    }


def read_segments(path: Path) -> np.ndarray:
    """Reads a `.tsv` of start, end and state, as sorted rows that do not overlap.

    Unannotated, empty and repeated rows are dropped, and an overlap goes to the earlier row. Gaps stay.
    """
    rows = set()
    for number, cells in read_rows(path, separators="\t "):
        try:
            start, end, state = np.asarray_chkfinite(cells, float).tolist()
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: expected start, end and state, got {' '.join(cells)!r}"
            ) from error
        if state in (1, 2, 3, 4):
            rows.add((start, end, state))
    segments = np.array(sorted(rows), np.float32).reshape(-1, 3)
    segments[1:, 0] = np.maximum(segments[1:, 0], np.maximum.accumulate(segments[:-1, 1]))
    return segments[segments[:, 1] > segments[:, 0]]
