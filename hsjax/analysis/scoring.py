"""Scoring analyses against a data set's labels, and calibrating a bundle on them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import tqdm

from hsjax.analysis.analyzer import analyze
from hsjax.analysis.model.bundle import PRESENT_ABOVE, Bundle
from hsjax.analysis.screening import rhythm
from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.records import DIAGNOSIS, MURMUR, by_subject
from hsjax.data.segments import states_at, whole_cycles
from hsjax.data.sheets.class_names import is_healthy
from hsjax.errors import InputError
from hsjax.evaluation import Predictions, match_sounds, score, sound_metrics
from hsjax.evaluation.calibration import fit_calibration
from hsjax.evaluation.intervals import bootstrap_shares
from hsjax.io import notices
from hsjax.parallel import spread

_CALIBRATION_BINS = 10
_GRADES = "absent", "soft", "loud"
_SCORED_TIMINGS = "holosystolic", "early-systolic", "mid-systolic"  # CirCor has too few of any other.


@dataclasses.dataclass(frozen=True)
class Finding:
    """One recording's analysis beside its labels. NaN means no answer, or no label.

    `span_rate` is the rate of the decoded cycles where the labels lie. It uses the labels, so it only shows how much of
    the error in `rate` is a real change of rate during the recording. `swapped` is whether more sounds match the
    labels once S1 and S2 are exchanged. The grade and the timing are those that a murmur would have if present.
    """

    id: str
    fold: str
    group: str
    audible: float
    probability: float
    quality: float
    labelled_rate: float
    rate: float
    span_rate: float
    found: int
    false: int
    missed: int
    labelled_timing: str
    timing: str
    subject: str
    swapped: float
    labelled_grade: str
    grade: str


def examine(dataset: Dataset, models: dict[int, tuple[str, Bundle]]) -> list[Finding]:
    """Analyses the recordings with the given indices, each under the given fold name and model."""

    def one(index: int) -> Finding:
        recording, (fold, model) = dataset.recordings[index], models[index]
        info, labelled, cycles = recording.info, recording.segments, whole_cycles(recording.segments)
        with notices.unlogged():
            result = analyze(recording, model=model, present_above=0)
        segments, (times, intervals) = result.segments, rhythm.find_beats(result.segments)
        found, false, missed = match_sounds(segments, labelled).tolist()
        exchanged = np.column_stack([segments[:, :2], np.array([0, 3, 4, 1, 2])[segments[:, 2].astype(int)]])
        is_labelled = states_at(labelled, times) > 0
        return Finding(
            id=info.name,
            fold=fold,
            group=info.group,
            audible=_audible(dataset.tasks[0], info),
            probability=np.nan if result.murmur_probability is None else result.murmur_probability,
            quality=result.quality,
            labelled_rate=60 / np.diff(cycles).mean() if len(cycles) else np.nan,
            rate=result.heart_rate_bpm or np.nan,
            span_rate=rhythm.heart_rate(intervals[is_labelled[:-1] & is_labelled[1:]]) or np.nan,
            found=found,
            false=false,
            missed=missed,
            labelled_timing=info.systolic_timing.lower() if info.audible else "",
            timing=result.murmur_timing or "",
            subject=info.subject,
            swapped=float(match_sounds(exchanged, labelled)[0] > found) if len(labelled) else np.nan,
            labelled_grade="absent" if info.labels.get(MURMUR.name) == "Absent" else info.murmur_grade,
            grade=result.murmur_grade or "",
        )

    return [call.result() for call in spread(one, tqdm.tqdm(models, desc="analysis", unit="rec", disable=None))]


def fit_murmur_calibration(findings: Sequence[Finding]) -> tuple[float, float]:
    """Returns `Bundle.calibration`, from uncalibrated findings. Without both labels it changes nothing."""
    labels, scores = np.array([(f.audible, f.probability) for f in findings]).reshape(-1, 2).T
    known = ~np.isnan(labels + scores)
    if len(set(labels[known])) < 2:
        return 0.0, 1.0
    intercept, slope = np.diff(fit_calibration(scores[known], labels[known].astype(int), 2))[:, 0]
    return (float(intercept), float(slope)) if slope > 0 else (0.0, 1.0)  # Chance must not reverse the model.


def cross_calibrate(findings: Sequence[Finding]) -> list[Finding]:
    """Calibrates each fold's findings on those of the others."""
    fits = {
        fold: fit_murmur_calibration([f for f in findings if f.fold != fold]) for fold in {f.fold for f in findings}
    }
    logits = scipy.special.logit(np.clip([f.probability for f in findings], 1e-9, 1 - 1e-9))
    return [
        dataclasses.replace(f, probability=float(scipy.special.expit(np.dot(fits[f.fold], (1, logit)))))
        for f, logit in zip(findings, logits, strict=True)
    ]


def summarize(findings: Sequence[Finding], present_above: float = PRESENT_ABOVE) -> dict[str, Any]:
    """Returns the scores of the states, the heart rate and the murmur, pooled with intervals and by fold."""
    table = {field.name: np.array([getattr(f, field.name) for f in findings]) for field in dataclasses.fields(Finding)}
    is_present = table["probability"] >= present_above
    table["timing"] = np.where(is_present, table["timing"], "")
    table["grade"] = _patient_grades(table["subject"], np.where(is_present, table["grade"], ""))

    def scores(rows: np.ndarray) -> dict[str, float]:
        return _scores({name: column[rows] for name, column in table.items()}, present_above)

    ill, well = table["audible"] == 1, table["audible"] == 0
    rarer = min(ill, well, key=np.count_nonzero)
    return {
        "n": len(findings),
        "pooled": scores(np.arange(len(findings))),
        "intervals": bootstrap_shares(scores, table["group"], sensitivity=ill, specificity=well, auroc=rarer),
        "per_fold": {str(fold): scores(table["fold"] == fold) for fold in np.unique(table["fold"])},
    }


def screen(dataset: Dataset, indices: Sequence[int], model: Bundle, *, by_positive: bool = False) -> Predictions:
    """Scores a subject's highest murmur probability as a test of any class against the healthy one.

    With `by_positive`, or with no healthy class, it tests the positive class against the rest.
    A subject without an answer counts as 0.5, and so as referred.
    """
    task = dataset.tasks[0]
    diseased = [name for name in task.classes if not is_healthy(name)]
    if by_positive or len(diseased) == len(task.classes):
        if not task.positive:
            raise InputError(
                f"{dataset.name}: which of {', '.join(task.classes)} means a murmur? Give --positive_class"
            )
        diseased = [task.positive]
    findings = dict(zip(indices, examine(dataset, dict.fromkeys(indices, ("", model))), strict=True))
    subjects = by_subject(dataset.infos, indices)
    infos = [dataset.infos[rows[0]] for rows in subjects]
    p = np.nan_to_num([np.fmax.reduce([findings[row].probability for row in rows]) for rows in subjects], nan=0.5)
    labels = np.array([info.labels[task.name] in diseased for info in infos], int)
    decisions = (p >= model.present_above).astype(int)
    return Predictions.from_records(DIAGNOSIS, infos, labels, decisions, np.column_stack([1 - p, p]))


def _audible(task: Task, info: RecordInfo) -> float:
    label = info.labels.get(task.name)
    if task == MURMUR:
        return 0.0 if label == "Absent" else 1.0 if label == "Present" and info.audible else np.nan
    return float(label == task.positive) if label and task.positive else np.nan


def _patient_grades(subjects: np.ndarray, grades: np.ndarray) -> np.ndarray:
    """Gives each patient's first row the loudest grade of all their rows, and the others none."""
    _, first, owner = np.unique(subjects, return_index=True, return_inverse=True)
    loudest, result = np.zeros(len(first), int), np.full(len(subjects), "", "U6")
    np.maximum.at(loudest, owner, [_GRADES.index(grade or "absent") for grade in grades])
    result[first] = np.array(_GRADES)[loudest]
    return result


def _scores(table: dict[str, np.ndarray], present_above: float) -> dict[str, float]:
    def share(values: np.ndarray) -> float:
        return float(values.mean()) if len(values) else np.nan

    rated, timed = ~np.isnan(table["labelled_rate"]), (table["labelled_timing"] != "") & (table["timing"] != "")
    graded = [(table["grade"] != "") & (table["labelled_grade"] == grade) for grade in _GRADES]
    said, meant = (table[name][timed, None] == np.array(_SCORED_TIMINGS) for name in ("timing", "labelled_timing"))
    occurs = meant.any(axis=0)
    scores = {
        "segmentation_f1": sound_metrics(np.column_stack([table[name] for name in ("found", "false", "missed")]))["f1"],
        "swapped": share(table["swapped"][~np.isnan(table["swapped"])]),
        "rate_within_5_bpm": share(np.abs(table["rate"] - table["labelled_rate"])[rated] <= 5),
        "span_rate_within_5_bpm": share(np.abs(table["span_rate"] - table["labelled_rate"])[rated] <= 5),
        "timing_accuracy": share((table["timing"] == table["labelled_timing"])[timed]),
        "timing_macro_f1": share(2 * (said & meant).sum(axis=0)[occurs] / (1 * said + meant).sum(axis=0)[occurs]),
        "grade_sensitivity": float(np.mean([share((table["grade"] == table["labelled_grade"])[g]) for g in graded])),
        "answered": share(~np.isnan(table["probability"])),
    }
    known = ~np.isnan(table["audible"] + table["probability"])
    labels, p = table["audible"][known].astype(int), table["probability"][known]
    if not known.any():
        return scores | dict.fromkeys(("auroc", "sensitivity", "specificity", "brier", "calibration_error"), np.nan)
    detection = score(DIAGNOSIS, labels, (p >= present_above).astype(int), np.column_stack([1 - p, p]))
    gaps = np.bincount(np.minimum(p * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int), p - labels)
    scores |= {name: detection[name] for name in ("auroc", "sensitivity", "specificity")}
    return scores | {"brier": share((p - labels) ** 2), "calibration_error": float(np.abs(gaps).sum() / len(p))}
