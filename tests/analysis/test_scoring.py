import dataclasses

import numpy as np
import pytest

from hsjax import data
from hsjax.analysis import scoring
from hsjax.analysis.model import bundle


def test_grades_are_scored_per_patient_and_timings_per_murmur_found():
    blank = scoring.Finding("", "0", "", 1.0, 0.9, 1.0, 60.0, 60.0, 60.0, 1, 0, 0, "", "", "", 0.0, "", "")
    names = "subject", "probability", "labelled_grade", "grade", "labelled_timing", "timing"
    rows = [
        ("a", 0.9, "loud", "soft", "holosystolic", "holosystolic"),
        ("a", 0.9, "loud", "loud", "holosystolic", "early-systolic"),
        ("b", 0.9, "soft", "soft", "early-systolic", "early-systolic"),
        ("b", 0.1, "soft", "loud", "early-systolic", "holosystolic"),
        ("c", 0.1, "soft", "soft", "", "holosystolic"),
        ("d", 0.1, "absent", "loud", "", "holosystolic"),
        ("e", 0.9, "", "loud", "", "holosystolic"),
    ]
    findings = [dataclasses.replace(blank, group=row[0], **dict(zip(names, row, strict=True))) for row in rows]
    scores = scoring.summarize(findings)["pooled"]
    assert (scores["grade_sensitivity"], scores["timing_macro_f1"]) == pytest.approx((2.5 / 3, 2 / 3))


def test_labels_with_s1_and_s2_exchanged_count_as_swapped():
    heart = data.simulate(0)
    exchanged = np.column_stack([heart.segments[:, :2], (heart.segments[:, 2] + 1) % 4 + 1])
    recordings = [heart, dataclasses.replace(heart, segments=exchanged)]
    dataset = data.Dataset("", (data.records.MURMUR,), [heart.info] * 2, recordings, "")
    assert [f.swapped for f in scoring.examine(dataset, dict.fromkeys((0, 1), ("0", bundle.shipped())))] == [0, 1]
