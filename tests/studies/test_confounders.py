import re

import numpy as np
import pytest
import scipy.stats

from hsjax.data import RecordInfo, Task
from hsjax.studies.confounders import predict_from_column

AS = Task("as", ("no as", "as"), "as")
ILL = np.arange(120) % 3 == 0


def figure(values, labels=None, task=AS, copies=(1,)):
    labels = np.where(ILL, "as", "no as").tolist() if labels is None else labels
    infos = [
        RecordInfo(f"{n} {copy}", labels={task.name: label}, group=str(n), columns={} if x is None else {"x": x})
        for n, (x, label) in enumerate(zip(values, labels, strict=True))
        for copy in range(copies[n % len(copies)])
    ]
    finding = predict_from_column(infos, "x", task)
    return float(re.search(r"-?\d\.\d\d", finding.text)[0]), finding.is_high


@pytest.mark.parametrize("shift", [-2, 0, 2])
def test_a_number_has_its_auroc_over_patients(rng, shift):
    ages = rng.normal(size=120) + shift * ILL
    auroc = scipy.stats.mannwhitneyu(ages[ILL], ages[~ILL]).statistic / (40 * 80)
    assert figure(ages.tolist(), copies=(9, 1)) == (round(max(auroc, 1 - auroc), 2), bool(shift))


def test_a_relation_that_turns_and_a_gap_are_found(rng):
    ages = np.where(ILL, rng.choice([5, 80], 120), 40) + rng.normal(0, 4, 120)
    assert figure(ages.tolist()) == (pytest.approx(1, abs=0.03), True)
    assert figure([rng.normal() if ill else None for ill in ILL]) == (pytest.approx(1, abs=0.03), True)


def test_many_categories_do_not_inflate_it(rng):
    assert figure([str(n) for n in range(120)], copies=(4,)) == (0.5, False)
    assert figure([str(n) for n in rng.integers(40, size=120)], copies=(4,)) == (pytest.approx(0.5, abs=0.15), False)
    assert figure([str(n % 12) for n in range(120)]) == (1, True)


def test_a_numeric_target_and_one_of_several_classes(rng):
    x = rng.normal(size=400)
    heights = (x + rng.normal(size=400)).tolist()
    assert figure(x.tolist(), heights, Task("height")) == (pytest.approx(0.5, abs=0.1), True)
    assert figure(rng.normal(size=400).tolist(), heights, Task("height")) == (pytest.approx(0, abs=0.05), False)
    grades = ["b" if value > 1 else "ac"[n % 2] for n, value in enumerate(x)]
    assert figure(x.tolist(), grades, Task("grade", ("a", "b", "c"))) == (1, True)
