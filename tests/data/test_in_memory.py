import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import soundfile
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_predict, cross_val_score

from hsjax import InputError
from hsjax.data import Dataset, Task


def waves(seed, count=20):
    return [np.random.default_rng([seed, n]).normal(size=1000 + 50 * n) * (1 + n // 2 % 2) for n in range(count)]


def made(seed=0, labels=("normal", "normal", "murmur", "murmur") * 5, **options):
    return Dataset.from_arrays(waves(seed), labels, sample_rate=1000, patients=np.arange(20) // 2, **options)


FRAME = pd.DataFrame(
    {
        "audio": waves(0),
        "Patient": [f"P{n // 2}" for n in range(20)],
        "AS": pd.array([None, None, *(n // 2 % 2 for n in range(2, 20))], "Int64"),
        "Height": 150.5 + np.arange(20) // 2,
        "Sex": ["F"] * 10 + ["M"] * 10,
    }
)
OPTIONS = {
    "targets": "AS",
    "numeric_targets": "Height",
    "covariates": "Sex",
    "score_by": "patient",
    "sample_rate": 1000,
}


def test_arrays_and_a_frame_give_one_data_set():
    dataset = Dataset.from_frame(FRAME, **OPTIONS)
    assert dataset.tasks == (Task("as", ("no as", "as"), "as"), Task("height"))
    assert [(i.subject, i.labels, i.columns) for i in dataset.infos[1:3]] == [
        ("P0", {"height": 150.5}, {"sex": "f"}), ("P1", {"as": "as", "height": 151.5}, {"sex": "f"}),
    ]  # fmt: skip
    same = Dataset.from_arrays(
        FRAME.audio, FRAME[["AS", "Height"]], sample_rate=1000, patients=FRAME.Patient, covariates=FRAME[["Sex"]],
        score_by="patient",
    )  # fmt: skip
    again = Dataset.from_frame(dataset.to_frame(audio=True), patients="subject", **OPTIONS)
    assert same.identity == dataset.identity == again.identity


def test_a_column_of_paths_is_read_on_demand(tmp_path, write_sound):
    recordings = [write_sound(tmp_path / f"{n}.wav", n) for n in range(2)]
    dataset = Dataset.from_frame(
        pd.DataFrame({"file": sorted(tmp_path.iterdir()), "label": [0, 1], "fold": [3, "test"]})
    )
    assert dataset.tasks == (Task("label", ("0", "1"), "1"),) and [i.fold for i in dataset.infos] == ["3", "test"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(dataset)).recordings[1].audio, recordings[1].audio, atol=1e-4)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: made(labels=[0, 1]), "one value for each of the 20"),
        (lambda: made(labels=range(40, 60)), "numeric_targets"),
        (lambda: made(labels=[0, 1] * 10, score_by="patient"), "row 1, column 'label': patient 0 has '1' here"),
        (lambda: made(folds=[0, 1] * 10), "row 1: patient 0 is in two folds"),
        (lambda: Dataset.from_arrays(waves(0, 2), [0, 1]), "need a sample_rate"),
        (lambda: Dataset.from_arrays(np.zeros((2, 2000)), [0, 1], sample_rate=1000), "row 0: the recording is silent"),
        (lambda: Dataset.from_frame(FRAME, **OPTIONS, patients="who"), "no column 'who'"),
        (lambda: Dataset.from_frame(FRAME), "name the columns to predict"),
        (lambda: made().select([True]), "give indices, a mask"),
        (lambda: made().select(folds="test"), "no recording has the fold 'test'"),
        (lambda: made().join(test=made(1, {"AS": [0, 1] * 10})), "share no task"),
        (lambda: made().join(made(1, ["normal", "abnormal"] * 10)), "relabel"),
        (lambda: made().join(made(1, covariates={"age": range(20)})), "has the covariates"),
        (lambda: made().join(test=made()), "are one recording"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_selecting_keeps_labels_audio_and_folds_together():
    dataset = made(sources=["a"] * 10 + ["b"] * 10)
    for part in (
        dataset.select(sources="b"),
        dataset.select(range(10, 20)),
        dataset.select(dataset.to_frame().source == "b"),
        dataset.select(lambda info: int(info.name) > 9),
    ):
        assert part.infos == dataset.infos[10:] and part.digests == dataset.digests[10:]
        assert len(part.recordings[0].audio) == 1500 and not part.matches(dataset.fingerprint)
    assert {info.fold for info in dataset.select(folds=[0, "1"]).infos} == {"0", "1"}


def test_two_data_sets_train_and_a_third_is_tested():
    first, second = made(), made(1, folds=["test"] * 4 + [2] * 16)
    third = made(2, {"Finding": ["Present", "Absent", "Unknown", "Absent"] * 5}, name="clinic")
    joined = Dataset.join(first, second, test=third.relabel("label", {"Present": "murmur", "Absent": "normal"}))
    frame = pickle.loads(pickle.dumps(joined)).to_frame()
    assert joined.tasks == first.tasks and frame.name.is_unique and frame.group.nunique() == 30
    assert frame.fold.tolist() == [info.fold for info in first.infos] + ["excluded"] * 4 + ["2"] * 16 + ["test"] * 15
    assert frame.label[40:43].tolist() == ["murmur", "normal", "normal"] and joined.digests[42] == third.digests[3]
    assert [set(frame.source[held]) for _, held in joined.cv(by="source")] == [{"arrays1"}, {"arrays2"}]


def test_classes_are_joined_whatever_their_case():
    first = made()
    infos = [dataclasses.replace(info, labels={"label": info.labels["label"].title()}) for info in first.infos]
    second = dataclasses.replace(made(1), tasks=(Task("label", ("Murmur", "Normal"), "Murmur"),), infos=infos)
    assert set(first.join(second).to_frame().label) == set(first.tasks[0].classes)


def test_the_folds_serve_scikit_learn():
    dataset = made(folds=["test"] * 4 + ["train"] * 16)
    frame, loudness = dataset.to_frame(), [[10 * recording.audio.std()] for recording in dataset.recordings]
    assert cross_val_score(LogisticRegression(), loudness, frame.label, cv=dataset.cv()).tolist() == [1] * 5
    assert sorted(np.concatenate([held for _, held in dataset.cv()])) == list(range(4, 20))
    assert all(
        train.min() >= 4 and not set(frame.group[train]) & set(frame.group[held]) for train, held in dataset.cv()
    )


def test_cross_val_predict_gets_the_same_folds_without_the_test_fold(caplog):
    dataset = made(folds=["train"] * 6 + ["test"] * 4 + ["train"] * 10)
    cv, x = pickle.loads(pickle.dumps(dataset.cv())), np.random.default_rng(0).normal(size=(20, 2))
    y, expected = x.sum(axis=1) ** 2, np.full(20, np.nan)
    for train, held in cv:
        expected[held] = LinearRegression().fit(x[train], y[train]).predict(x[held])
    assert cv.rows.tolist() == [*range(6), *range(10, 20)] and "leaves out 4 recordings" in caplog.text
    np.testing.assert_allclose(cross_val_predict(LinearRegression(), x[cv.rows], y[cv.rows], cv=cv), expected[cv.rows])


def test_a_channel_is_chosen_in_arrays_as_in_files(tmp_path, caplog):
    ecgs, sounds = np.random.default_rng(0).uniform(-1, 1, (2, 2, 2000)).astype(np.float32)
    pairs, paths = np.stack([ecgs, sounds], axis=1), [tmp_path / "0.wav", tmp_path / "1.wav"]
    for path, pair in zip(paths, pairs, strict=True):
        soundfile.write(path, pair.T, 1000, "FLOAT")

    def read(audio, **options):
        dataset = Dataset.from_arrays(audio, [0, 1], sample_rate=1000, patients=[1, 2], **options)
        return [recording.audio for recording in dataset.recordings]

    named = [pd.DataFrame(pair.T, columns=["ECG", "chest"]) for pair in pairs]
    for audio in pairs, pairs.swapaxes(1, 2), paths, named, np.stack([ecgs, sounds, ecgs], axis=1):
        np.testing.assert_array_equal(read(audio, channel=2), sounds)
    assert "channels differ" not in caplog.text
    np.testing.assert_array_equal(read(pairs), read(paths))
    assert caplog.text.count("and 1 more: its channels differ: read channel 1") == 2
    np.testing.assert_array_equal(read(named), sounds)
    with pytest.raises(InputError, match="row 0: has no channel '0'.*count from 1"):
        read(pairs, channel=0)


def test_a_row_without_a_label_is_accounted_for_in_the_manifest():
    audio, patients = np.random.default_rng(0).normal(size=(5, 300)), ["P1", "P2", "P3", "P4", "P5"]
    dataset = Dataset.from_arrays(audio, {"AS": [1, 0, None, 1, 0]}, sample_rate=200, patients=patients)
    assert dataset.to_manifest().splitlines()[-1] == "2,p3,,,,no label,row 2,2"


def test_printing_gives_a_short_summary():
    dataset = Dataset.from_frame(FRAME.assign(fold=[0] * 18 + ["test"] * 2, source=list("abcdefghij") * 2), **OPTIONS)
    assert repr(dataset).splitlines() == [
        "<Dataset 'frame': 20 recordings of 10 subjects",
        "  task 'as': no as (8), as (10), no label (2)",
        "  task 'height': 150.5 to 159.5",
        "  folds: 0 (18), test (2)",
        "  sources: a (2), b (2), c (2), d (2), e (2), f (2), g (2), h (2) and 2 more",
        "  covariates: sex>",
    ]
    assert repr(dataset.recordings[2]) == "<Recording '2': 1.1 s at 1000 Hz, as='as', height=151.5>"


def test_batches_have_one_shape_and_mask_what_is_missing():
    dataset = Dataset.from_frame(FRAME.assign(fold=["train"] * 18 + ["test"] * 2), **OPTIONS)

    def batches(**options):
        return list(dataset.batches(8, seconds=1.2, sample_rate=1000, **options))

    first, _, last = batches(shuffle=False)
    assert last["audio"].shape == (8, 1200) and last["masks"]["height"].tolist() == [True] * 2 + [False] * 6
    assert first["length"][:6].tolist() == [1000, 1050, 1100, 1150, 1200, 1200] and not first["audio"][0, 1000:].any()
    assert first["labels"]["as"][2:6].tolist() == [1, 1, 0, 0] and first["masks"]["as"][:3].tolist() == [0, 0, 1]
    shuffled = batches(seed=1, epochs=2)
    assert sorted(np.concatenate([b["index"][b["valid"]] for b in shuffled])) == sorted([*range(18)] * 2)
    batch = shuffled[0]
    for row, length, index, height in zip(
        batch["audio"], batch["length"], batch["index"], batch["labels"]["height"], strict=True
    ):
        assert row[:length].tobytes() in dataset.recordings[index].audio.tobytes() and height == FRAME.Height[index]
    assert (batch["audio"] == batches(seed=1)[0]["audio"]).all() and (batch["index"] != shuffled[3]["index"]).any()
