import dataclasses
import hashlib
import pickle
from pathlib import PureWindowsPath

import numpy as np
import pytest

from hsjax import InputError, data
from hsjax.data import identity
from hsjax.io.storage import sort_paths

SIMULATED = data.load_dataset(data.DataConfig(simulated_subjects=4))


@pytest.fixture
def folder(tmp_path, write_sound):
    for seed, name in enumerate(["normal/B", "normal/a", "murmur/c", "murmur/D"]):
        write_sound(tmp_path / f"{name}.wav", seed)
    return data.load_dataset(data.DataConfig("folder", str(tmp_path)))


def with_first(dataset, **changes):
    return dataclasses.replace(dataset, infos=[dataclasses.replace(dataset.infos[0], **changes), *dataset.infos[1:]])


def test_every_edit_changes_the_identity_and_the_fingerprint(folder):
    for dataset in (
        folder,
        SIMULATED,
        data.Dataset("mine", folder.tasks, folder.infos, list(folder.recordings), "own string"),
    ):
        first, *rest = dataset.recordings
        edits = [
            with_first(dataset, fold="test"),
            with_first(dataset, labels={}),
            dataclasses.replace(dataset, tasks=(data.Task("other", ("a", "b")),)),
            dataclasses.replace(dataset, covariates=("age",)),
            dataclasses.replace(dataset, infos=dataset.infos[1:], recordings=dataset.recordings[1:]),
            dataclasses.replace(dataset, recordings=dataset.recordings[::-1]),
            *(
                dataclasses.replace(dataset, recordings=[dataclasses.replace(first, **change), *rest])
                for change in ({"audio": -first.audio}, {"sample_rate": 4000}, {"segments": np.ones((1, 3))})
            ),
        ]
        assert len({d.identity for d in [dataset, *edits]}) == len({d.fingerprint for d in [dataset, *edits]}) == 10
        assert not any(edit.matches(dataset.fingerprint) or edit.matches(dataset.identity) for edit in edits)
        assert edits[4].digests == dataset.digests[1:] and edits[5].digests == dataset.digests[::-1]
        assert edits[0].recordings[0].info.fold == "test" and edits[0].digests == dataset.digests


def test_what_training_does_not_read_is_no_edit(folder):
    noted = with_first(folder, columns={"age": 3.0})
    for same in noted, dataclasses.replace(folder, subgroups=("age",), recordings=list(folder.recordings)):
        assert (same.identity, same.fingerprint) == (folder.identity, folder.fingerprint) and same.matches(
            folder.fingerprint
        )
    read = dataclasses.replace(noted, covariates=("age",))
    assert with_first(read, columns={"age": 4.0}).identity != read.identity


def test_a_fingerprint_can_be_given_or_left_out(folder):
    renamed = dataclasses.replace(folder, fingerprint="other")
    assert renamed.fingerprint == "other" and renamed.matches("other") and not renamed.matches(folder.fingerprint)
    assert data.Dataset("mine", folder.tasks, folder.infos, folder.recordings).fingerprint == folder.identity
    with pytest.raises(InputError, match="3 infos and 4 recordings"):
        dataclasses.replace(folder, infos=folder.infos[1:])


def test_a_list_changed_in_place_no_longer_matches(folder):
    folder.infos[0] = dataclasses.replace(folder.infos[0], fold="test")
    assert not folder.matches(folder.fingerprint)


def test_hashes_need_no_second_decoding_and_survive_pickling(folder, monkeypatch):
    for dataset in folder, SIMULATED:
        copy = pickle.loads(pickle.dumps(dataset))
        np.testing.assert_array_equal(copy.recordings[1].audio, dataset.recordings[1].audio)
        assert copy.matches(dataset.fingerprint) and copy.identity == dataset.identity
    expected = data.Dataset("mine", folder.tasks, folder.infos, list(folder.recordings)).digests
    monkeypatch.setattr(identity, "load_recording", None)
    assert with_first(folder, fold="test").digests == expected


def test_a_run_stored_on_windows_knows_its_data(folder):
    names = [info.name for info in folder.infos]
    assert names == [p.as_posix() for p in sort_paths(map(PureWindowsPath, names[::-1]))]
    recordings = sorted(folder.recordings, key=lambda recording: PureWindowsPath(recording.info.name))
    digests = [f"2000 {hashlib.sha256(recording.audio.data).hexdigest()}" for recording in recordings]
    stored = hashlib.sha256(repr(([r.info for r in recordings], digests)).encode()).hexdigest()[:20]
    assert (
        stored != folder.fingerprint and folder.matches(stored) and not with_first(folder, fold="test").matches(stored)
    )
