import json
import types

import numpy as np
import pytest

from hsjax import InputError
from hsjax.data import RecordInfo
from hsjax.evaluation import bootstrap, sound_metrics
from hsjax.evaluation.sound_counts import SoundCounts, write_sound_scores

INFOS = [
    RecordInfo(
        f"r{i}", f"p{i // 2}", {}, f"patient {i // 2}", str(i // 2 % 5), "ab"[i % 2], columns={"sex": "fm"[i < 8]}
    )
    for i in range(320)
]
DATASET = types.SimpleNamespace(infos=INFOS, subgroups=("sex",), spellings={})


def counts(seed=0):
    rng = np.random.default_rng(seed)
    found = rng.binomial(20, np.repeat(rng.beta(4, 1, 160), 2))
    return np.column_stack([found, rng.poisson(2, 320), 20 - found])


def test_folds_join_through_json_even_if_one_is_empty():
    parts = [
        SoundCounts.from_records(INFOS[:2], [[6, 1, 2], [2, 1, 6]], fold="x"),
        SoundCounts.from_records([], [], fold="y"),
        SoundCounts.from_records(INFOS[2:3], [[4, 1, 0]]),
    ]
    table = SoundCounts.join([json.loads(json.dumps(part.columns())) for part in parts])
    assert table.rows() == [["r0", "x", 6, 1, 2], ["r1", "x", 2, 1, 6], ["r2", "1", 4, 1, 0]]
    assert table.score() == {"sensitivity": 12 / 20, "precision": 12 / 15, "f1": 24 / 35}


@pytest.mark.parametrize("bad", [[[1, 2, 3]], [[1, 2], [3, 4]], [[1, 2, 3], [1, -1, 0]], [[1, 2, 3], [0.5, 1, 0]], []])
def test_bad_counts_are_refused(bad):
    with pytest.raises(InputError, match="counts must"):
        SoundCounts.from_records(INFOS[:2], bad)


def test_intervals_resample_whole_groups(tmp_path):
    rows = counts()
    metrics = write_sound_scores(tmp_path, SoundCounts.from_records(INFOS, rows), dataset=DATASET)
    expected = bootstrap(lambda at: sound_metrics(rows[at]), [info.group for info in INFOS])
    assert (metrics["n"], metrics["n_groups"], metrics["tasks"]) == (320, 160, ["states"])
    assert metrics["intervals"] == {name: pytest.approx(ends) for name, ends in expected.items()}
    assert metrics["per_source"]["b"]["pooled"] == sound_metrics(rows[1::2])
    assert metrics["per_subgroup"]["sex"]["m"]["pooled"] == sound_metrics(rows[:8])
    assert (tmp_path / "counts.csv").read_text().startswith(f"id,fold,found,false,missed\nr0,0,{rows[0, 0]},")


def test_repeats_get_the_correction_of_nadeau_and_bengio(tmp_path):
    table = SoundCounts.from_records(INFOS, counts())
    single = table.summarize()["intervals"]["f1"]
    splits = {3: table, 4: table.select(np.arange(320)[::-1])}
    metrics = write_sound_scores(tmp_path, table, dataset=DATASET, splits=splits)
    assert np.ptp(metrics["intervals"]["f1"]) == pytest.approx(np.ptp(single) * np.sqrt(1 / 2 + 5 / 4))
    assert metrics["fold_seeds"] == [3, 4] and metrics["per_split"] == [table.score()] * 2
    with pytest.raises(InputError, match="same recordings"):
        table.with_repeats([table.select(np.arange(319))])
