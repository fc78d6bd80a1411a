"""Which class counts as the positive one, when a model is scored on a user's labels."""

import csv
import types

import pytest

from hsjax import InputError, cli, data, systems
from hsjax.analysis.model.bundle import SHIPPED, shipped
from hsjax.data.records import DIAGNOSIS, VALVE
from hsjax.studies.robustness.class_maps import with_mapped_classes
from hsjax.studies.robustness.transfer import score_on_other_data
from hsjax.systems import segmenting
from hsjax.training import Decision


@pytest.mark.parametrize(
    "classes, positive",
    [(("No murmur", "Murmur"), ""), (("a", "b"), "B"), (("normal", "leak", "extra beat"), "leak")],
)
@pytest.mark.slow
def test_the_positive_class_is_honoured(tmp_path, write_sound, classes, positive):
    for seed, name in enumerate(classes):
        write_sound(tmp_path / "data" / name / "a.wav", seed, seconds=6, murmur="holosystolic" if seed == 1 else None)
    (tmp_path / "copy.npz").write_bytes(SHIPPED.read_bytes())
    shipped().member("0").save(tmp_path / "other.npz")
    options, tables = ["--dataset=folder", f"--data_dir={tmp_path / 'data'}", f"--positive_class={positive}"], {}
    for name, checkpoint in {"shipped": "", "copy": tmp_path / "copy.npz", "other": tmp_path / "other.npz"}.items():
        assert cli.main(["evaluate", f"--checkpoint={checkpoint}", f"--out_dir={tmp_path / name}", *options]) == 0
        tables[name] = list(csv.DictReader((tmp_path / name / "predictions.csv").read_text().splitlines()))
        assert [row["id"] for row in tables[name] if row["label"] in ("abnormal", "Present")] == [f"{classes[1]}/a.wav"]
    assert tables["copy"] == tables["shipped"]
    assert (tmp_path / "copy/metrics.json").read_text() == (tmp_path / "shipped/metrics.json").read_text()


def test_several_diseases_count_together_as_abnormal():
    shares = iter([(0.6, 0.1, 0.1, 0.1, 0.1), (0.3, 0.4, 0.1, 0.1, 0.1)])

    def predict(*_):
        p = dict(zip(VALVE.classes, next(shares), strict=True))
        return {VALVE.name: Decision(max(p, key=p.get), p)}

    run = types.SimpleNamespace(tasks=(VALVE,), description={}, was_trained_on=lambda _: False, predict=predict)
    dataset = data.load_dataset(data.DataConfig())
    (table,) = score_on_other_data(run, dataset, [0, 1])
    assert table.task.classes == ("normal", "abnormal") and table.predictions.tolist() == [0, 1]
    assert table.probabilities.round(6).tolist() == [[0.6, 0.4], [0.3, 0.7]]
    assert [table.task.classes[i] for i in table.labels] == [info.labels["diagnosis"] for info in dataset.infos[:2]]


def test_a_run_that_knows_only_abnormal_is_scored_on_several_diseases():
    answer = {DIAGNOSIS.name: Decision("normal", {"normal": 0.7, "abnormal": 0.3})}
    run = types.SimpleNamespace(
        tasks=(DIAGNOSIS,), description={}, was_trained_on=lambda _: False, predict=lambda _: answer
    )
    recordings = [data.simulate(seed) for seed in range(3)]
    infos = [data.RecordInfo(name, subject=name, labels={VALVE.name: name}) for name in ("MS", "N", "AS")]
    (table,) = score_on_other_data(run, data.Dataset("valves", (VALVE,), infos, recordings, "hash"), range(3))
    assert (table.task, table.labels.tolist()) == (DIAGNOSIS, [1, 0, 1])


@pytest.mark.parametrize(
    "name, options, is_warned",
    [
        ("lcacnn", {}, True),
        ("feature_cnn", {}, True),
        ("panet", {}, True),
        ("lcacnn", {"segmenter": "hsmm"}, False),
        ("panet", {"split_by_phase": False}, False),
    ],
)
def test_states_from_a_network_that_was_trained_on_the_recording_get_a_warning(name, options, is_warned, monkeypatch):
    monkeypatch.setattr(segmenting, "shipped_folds", lambda _, scored: dict.fromkeys({1, 5} & set(scored), "0"))
    (system, _), dataset = systems.load_preset(name, "robust", **options), data.load_dataset(data.DataConfig())
    warnings = system.review(dataset, [types.SimpleNamespace(held_out=[0, 1])])
    assert ["1 of the scored" in text and dataset.infos[1].name in text for text in warnings] == [True] * is_warned


def test_the_message_shows_the_flag_that_maps_other_class_names():
    task = data.Task("as", ("no as", "as"), "as")
    answer = {"as": Decision("as", {"no as": 0.3, "as": 0.7})}
    run = types.SimpleNamespace(tasks=(task,), description={}, was_trained_on=lambda _: False, predict=lambda _: answer)
    infos = [data.RecordInfo(name, subject=name, labels={VALVE.name: name}) for name in ("MS", "N", "AS")]
    dataset = data.Dataset("yaseen", (VALVE,), infos, [data.simulate(seed) for seed in range(3)])
    with pytest.raises(InputError, match="--classes='N=no as,AS=as,MR=no as,MS=no as,MVP=no as'$") as raised:
        score_on_other_data(run, dataset, range(3))
    mapped = with_mapped_classes(dataset, task, str(raised.value).split("'")[-2].split(","))
    assert score_on_other_data(run, mapped, range(3))[0].labels.tolist() == [0, 0, 1]
