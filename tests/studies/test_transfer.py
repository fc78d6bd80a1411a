"""Which class counts as the positive one, when a model is scored on a user's labels."""

import csv
import types

import pytest

from hsjax import cli, data
from hsjax.analysis.bundle import SHIPPED
from hsjax.data.records import VALVE
from hsjax.studies.transfer import score_elsewhere
from hsjax.training import Decision


@pytest.mark.parametrize("checkpoint", ["", SHIPPED])
@pytest.mark.parametrize(
    "classes, positive",
    [(("No murmur", "Murmur"), ""), (("a", "b"), "B"), (("normal", "leak", "extra beat"), "leak")],
)
@pytest.mark.slow
def test_the_positive_class_is_honoured(tmp_path, write_sound, checkpoint, classes, positive):
    for seed, name in enumerate(classes):
        write_sound(tmp_path / "data" / name / "a.wav", seed, seconds=6, murmur="holosystolic" if seed == 1 else None)
    options = f"--data_dir={tmp_path / 'data'}", f"--out_dir={tmp_path / 'out'}", f"--positive_class={positive}"
    assert cli.main(["evaluate", "--dataset=folder", f"--checkpoint={checkpoint}", *options]) == 0
    rows = csv.DictReader((tmp_path / "out/predictions.csv").read_text().splitlines())
    diseased = [row["id"] for row in rows if row["label"] in ("abnormal", "Present")]
    assert diseased == [f"{classes[1]}/a.wav"]


def test_several_diseases_count_together_as_abnormal():
    shares = iter([(0.6, 0.1, 0.1, 0.1, 0.1), (0.3, 0.4, 0.1, 0.1, 0.1)])

    def predict(*_):
        own = dict(zip(VALVE.classes, next(shares), strict=True))
        return {VALVE.name: Decision(max(own, key=own.get), own)}

    run = types.SimpleNamespace(tasks=(VALVE,), description={}, was_trained_on=lambda _: False, predict=predict)
    dataset = data.load_dataset(data.DataConfig())
    (table,) = score_elsewhere(run, dataset, [0, 1])
    assert table.task.classes == ("normal", "abnormal") and table.predictions.tolist() == [0, 1]
    assert table.probabilities.round(6).tolist() == [[0.6, 0.4], [0.3, 0.7]]
    assert [table.task.classes[i] for i in table.labels] == [info.labels["diagnosis"] for info in dataset.infos[:2]]
