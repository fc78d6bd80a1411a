"""No fold trains without a class, and no model is scored on its training data without a word."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from hsjax import InputError, data, systems, training
from hsjax.config import override
from hsjax.evaluation.score_files import read_scores
from hsjax.io.audio.loading import change_rate
from hsjax.studies import noise_study
from hsjax.studies.robustness.transfer import leak_warnings
from hsjax.training.runs.plan import make_plan
from hsjax.training.splits.protocols import make_splits
from tests.training import toy

TOY = override(toy.TOY, {"epochs": 1})
AUDIO = [data.simulate(seed, seconds=6).audio for seed in range(30)]
LABELS = ["normal", "murmur"] * 15


def study(labels=LABELS, audio=AUDIO, **options):
    return data.Dataset.from_arrays(audio, labels, **{"sample_rate": 2000, "patients": range(len(audio))} | options)


def plan(workdir, dataset, **options):
    return make_plan(TOY, training.RunConfig(workdir=str(workdir), **options), dataset)


def folds_of(dataset):
    return [info.fold for info in dataset.infos]


def test_validation_never_takes_a_class_from_training(tmp_path):
    dataset = study(["murmur"] * 2 + ["normal"] * 28)
    plain = make_splits(dataset, training.RunConfig(), TOY.paper_split)
    has_murmur = [min(split.train) < 2 for split in plain]
    new = plan(tmp_path, dataset)
    assert not all(has_murmur) and all(min(split.train) < 2 and len(split.validation) for split in new.splits)
    for before, after, was_whole in zip(plain, new.splits, has_murmur, strict=True):
        assert sorted([*after.train, *after.validation]) == sorted([*before.train, *before.validation])
        assert np.array_equal(before.train, after.train) == was_whole

    released = {key: value for key, value in new.description.items() if key != "inherited_folds"}
    (tmp_path / "run.json").write_text(json.dumps(released | {"format_version": 1, "version": 1}))
    resumed = plan(tmp_path, dataset)
    assert [list(split.train) for split in resumed.splits] == [list(split.train) for split in plain]
    assert "no recording of the class 'murmur'" in resumed.warnings[0]


def test_a_class_of_one_patient_stops_the_run(tmp_path):
    with pytest.raises(InputError, match="no recording of the class 'murmur' .* the only patient"):
        plan(tmp_path, study(["murmur"] + ["normal"] * 29))


def test_a_copy_in_another_fold_is_named_before_training(tmp_path):
    assert not plan(tmp_path, study()).warnings
    copied = study(audio=[*AUDIO[:-1], 0.5 * AUDIO[0][500:]], folds=np.arange(30) % 5)
    (warning,) = plan(tmp_path, copied).warnings
    assert "2 scored recordings share audio" in warning and "such as 0 with 29" in warning


def test_only_an_unedited_data_set_is_replayed(tmp_path):
    config = data.DataConfig(simulated_subjects=20)
    loaded = data.load_dataset(config)
    assert plan(tmp_path, loaded, data=config).is_as_loaded and not plan(tmp_path, loaded).is_as_loaded
    assert not plan(tmp_path, loaded.select(slice(1, None)), data=config).is_as_loaded


def test_a_run_without_a_record_says_so(tmp_path):
    stored = Path(__file__).parents[1] / "stored_run"
    run = systems.load_classifier(stored)
    names = [run.predictions()["id"][0], *map(str, range(1, 30))]
    (warning,) = leak_warnings(run, study(names=names), range(30))
    assert "does not record what it was trained on" in warning and "1 have the names" in warning

    for name in "metrics.json", "predictions.csv":
        (tmp_path / name).write_bytes((stored / name).read_bytes())
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 1, "initial_weights": "0a"}))
    assert "does not record" in read_scores(tmp_path).metrics["warnings"][0]


@pytest.mark.slow
def test_a_corrected_label_moves_no_patient_and_every_copy_is_recognised(tmp_path, caplog):
    def train(name, dataset, **options):
        training.run_experiment(TOY, training.RunConfig(workdir=str(tmp_path / name), **options), dataset)
        return systems.load_classifier(tmp_path / name, system=TOY)

    first = train("first", study())
    # One label is corrected, the last row is dropped, and every file is renamed and resampled.
    copies = [change_rate(x, 2000, 4000) for x in AUDIO]
    edited = study(["murmur", *LABELS[1:-1]], copies[:-1], sample_rate=4000, names=[f"n{n}" for n in range(29)])
    assert folds_of(edited) != folds_of(study())[:-1]
    second = train("second", edited, init_from=str(first.path))
    scored = second.predictions().set_index("id")["fold"]
    assert [scored[f"n{n}"] for n in range(29)] == folds_of(study())[:-1]
    assert not json.loads((second.path / "metrics.json").read_text())["warnings"]
    assert train("second", edited, init_from=str(first.path)).description == second.description

    (clean,) = noise_study(second, edited, percentages=())
    table = second.predictions()
    assert clean["accuracy"] == (table["label"] == table["prediction"]).mean()
    with pytest.raises(InputError, match="trained on recordings that this run would score"):
        plan(tmp_path / "third", dataclasses.replace(edited, has_own_folds=True), init_from=str(first.path))
    # Only its ancestor was trained on the last recording.
    other = study(["murmur", "normal"], [data.simulate(99, seconds=6).audio, AUDIO[-1][2000:]])
    assert leak_warnings(second, other, [0, 1]) == [
        "the run was trained on 1 of these recordings, such as 1; the scores leak"
    ]
