import functools
import http.server
import logging
import pickle
import shutil
import sys
import threading
import zipfile
from pathlib import PureWindowsPath

import numpy as np
import pytest
import scipy.io
import tensorflow_datasets as tfds

from hsjax import InputError, data
from hsjax.data.datasets import cinc2016
from hsjax.data.datasets.circor_files import read_segments
from hsjax.io.storage import hash_files
from tests.training.disks import flip_a_bit


def load(name, source):
    return data.load_dataset(data.DataConfig(dataset=name, data_dir=str(source)))


@pytest.fixture
def cinc(tmp_path, write_sound):
    root = tmp_path / "cinc"
    for seed, name in enumerate(["training-a/a0001", "training-a/a0002", "training-b/b0001", "validation/a0001"]):
        write_sound(root / f"{name}.wav", seed)
    (root / "training-a/REFERENCE.csv").write_text("a0001,1\na0002,-1\na0003,1\n")
    (root / "training-b/REFERENCE.csv").write_bytes("B0001; -1.0\r\n\r\n".encode("utf-16"))
    (root / "validation/REFERENCE.csv").write_text("a0001,1\n")
    np.array([500, -32768], "<i2").tofile(root / "training-a/a0001.dat")
    return root


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


def test_cinc_skips_validation_and_reports_missing_records(cinc, caplog, capsys):
    dataset = load("cinc2016", cinc)
    assert [(i.name, i.labels["diagnosis"], i.source) for i in dataset.infos] == [
        ("a0001", "abnormal", "a"), ("a0002", "normal", "a"), ("b0001", "normal", "b"),
    ]  # fmt: skip
    assert [info.fold for info in dataset.infos[:2]] == ["0", "2"]
    np.testing.assert_allclose(dataset.recordings[1].audio, data.simulate(1, seconds=3).audio, atol=1e-4)
    np.testing.assert_array_equal(dataset.recordings[0].ecg, [0.5, np.nan])
    assert "of the 2634 subjects of folds 0-4 are missing" in caplog.text
    out, err = capsys.readouterr()
    assert not out and "download" not in err.lower()


def test_folder_zip_and_download_give_one_data_set(cinc, tmp_path, server, capsys):
    archive = shutil.make_archive(tmp_path / "training", "zip", cinc)
    assert len({load("cinc2016", source).fingerprint for source in (cinc, archive, f"{server}/training.zip")}) == 1
    assert "training.zip: 100%" in capsys.readouterr().err
    (tmp_path / "training.zip").unlink()
    assert len(load("cinc2016", f"{server}/training.zip").infos) == 3
    with pytest.raises(InputError, match="absent.zip: the download failed .404"):
        load("cinc2016", f"{server}/absent.zip")


def test_each_file_is_decoded_once_and_array_record_is_optional(cinc, tmp_path, monkeypatch):
    decoded = []
    monkeypatch.setattr(cinc2016, "load_audio", lambda path: decoded.append(path) or data.load_audio(path))
    stored = data.load_dataset(data.DataConfig("cinc2016", str(cinc), str(tmp_path / "new")))
    assert len(decoded) == len(stored.infos) == 3
    monkeypatch.setitem(sys.modules, "array_record", None)
    in_memory = load("cinc2016", cinc)
    assert len(decoded) == 6 and in_memory.infos == stored.infos and in_memory.identity == stored.identity
    np.testing.assert_array_equal(in_memory.recordings[2].audio, stored.recordings[2].audio)


def test_a_builder_finds_what_another_has_built_meanwhile(cinc, tmp_path):
    early, late = (cinc2016.Cinc2016(cinc, cache_dir=tmp_path / "shared") for _ in range(2))
    assert early.load().infos == late.load().infos


def test_an_archive_stays_inside_its_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "odd.zip", "w") as archive:
        archive.writestr("../../note.txt", "text")
    with pytest.raises(InputError, match="no cinc2016 recordings"):
        data.load_dataset(data.DataConfig("cinc2016", str(tmp_path / "odd.zip"), str(tmp_path / "cache")))
    assert [path.parent.parent.name for path in tmp_path.rglob("note.txt")] == ["unpacked"]


@pytest.mark.parametrize("damaged", ["*.array_record*", "dataset_info.json", "features.json"])
def test_a_damaged_build_is_replaced_and_a_whole_one_is_kept(cinc, tmp_path, damaged, monkeypatch, caplog):
    config = data.DataConfig("cinc2016", str(cinc), str(tmp_path / "cache"))
    expected = data.load_dataset(config).identity
    (path,) = (tmp_path / "cache").rglob(damaged)
    flip_a_bit(path)
    assert data.load_dataset(config).identity == expected and "fails its checksum" in caplog.text
    next((tmp_path / "cache").rglob("*.sums")).unlink()  # As in an earlier release.
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    assert data.load_dataset(config).identity == expected
    monkeypatch.setattr(cinc2016.Cinc2016, "read", None)
    assert data.load_dataset(config).identity == expected


def test_an_edited_label_is_never_served_from_the_cache(cinc):
    load("cinc2016", cinc)
    (cinc / "training-b/REFERENCE.csv").write_text("b0001,1\n")
    assert load("cinc2016", cinc).infos[2].labels == {"diagnosis": "abnormal"}


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("training-b/REFERENCE.csv", "b0001,0\n", "REFERENCE.csv, line 1"),
        ("training-b/REFERENCE.csv", "b0002,1\n", "no label for b0001.wav"),
        ("training-b/b0001.wav", "words", "b0001.wav: not readable"),
    ],
)
def test_bad_files_are_named(cinc, name, content, message):
    (cinc / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load("cinc2016", cinc)


def test_yaseen_takes_both_kinds_of_folder_name_and_blocks_its_folds(tmp_path, write_sound):
    for name in "MR_New_3주기/New_MR_040", "MR_New_3주기/New_MR_041", "N/New_N_200":
        write_sound(tmp_path / f"{name}.wav")
    assert [(i.labels["valve"], i.fold) for i in load("yaseen", tmp_path).infos] == [
        ("MR", "0"),
        ("MR", "1"),
        ("N", "4"),
    ]


def test_circor_without_outcomes_or_segmentations(tmp_path, write_sound):
    home = tmp_path / "the-circor-digiscope-phonocardiogram-dataset-1.0.3" / "training_data"
    for name in "2530_AV_1", "2530_MV":
        write_sound(home / f"{name}.wav")
    lines = [
        "2530 2 4000",
        "AV 2530_AV_1.hea 2530_AV_1.wav",
        "MV 2530_MV.hea 2530_MV.wav",
        "#Age: nan",
        "#Height: 98.0",
    ]
    lines += ["#Systolic murmur grading: III/VI", "#Diastolic murmur grading: I/IV", "#Most audible location: MV"]
    (home / "2530.txt").write_bytes("\r\n".join([*lines, "#Murmur: Present", "#Murmur locations: MV+TV"]).encode())
    (tmp_path / "robots.txt").write_text("User-agent: *\nAllow: /\n")  # As `wget -r` leaves it.
    (home.parent / "SHA256SUMS.txt").write_text("0a1b training_data/2530_MV.wav\n")
    dataset = load("circor2022", tmp_path)
    first, second = dataset.infos
    assert (first.murmur_grade, first.is_loudest_site, dataset.recordings[1].info.is_loudest_site) == (
        "loud",
        False,
        True,
    )
    assert (first.subject, first.site, first.fold, first.labels) == ("2530", "AV", "2", {"murmur": "Present"})
    assert (first.age, first.height_cm, first.audible, second.audible) == ("", 98, False, True)


def test_segment_rows_are_mended(tmp_path):
    (tmp_path / "a.tsv").write_text("0\t1\t0\n1\t1.5\t1\n1.25\t2\t2\n1\t1.5\t1\n2.5\t3\t3\n0\t0\t28\n")
    assert read_segments(tmp_path / "a.tsv").tolist() == [[1, 1.5, 1], [1.5, 2, 2], [2.5, 3, 3]]
    (tmp_path / "a.tsv").write_text("0\t1\t1\n1\tnan\t2\n")
    with pytest.raises(InputError, match="a.tsv, line 2"):
        read_segments(tmp_path / "a.tsv")


@pytest.mark.parametrize("name, count", [("cinc2016", 110), ("circor2022", 148), ("yaseen", 100)])
def test_real_samples_load_whole(shared_data, name, count):
    dataset = load(name, shared_data / "sample" / name)
    assert len(dataset.infos) == count
    assert all(set(info.labels) == {task.name for task in dataset.tasks} for info in dataset.infos)
    assert all((r.segments[1:, 0] >= r.segments[:-1, 1]).all() for r in dataset.recordings)


def annotate(cinc):
    states = cinc / "annotations/hand_corrected/training-a_StateAns"
    states.mkdir(parents=True)
    marks = [[1, "diastole"], [501, "S1"], [1001, "(N"], [3001, "N)"], [4001, "S1"], [5001, "systole"]]
    scipy.io.savemat(states / "a0001_StateAns.mat", {"state_ans": np.array(marks, object)})
    (states / "a0002_StateAns.mat").write_text("damaged")
    table = "Challenge record name,Diagnosis,Gender,Age (year)\na0001,MVP ,F,61\na0002,Normal,,\n"
    (cinc / "annotations/Online_Appendix_training_set.csv").write_text(table)


def test_cincs_annotations_are_read_and_change_no_identity(cinc, caplog):
    plain = load("cinc2016", cinc)
    annotate(cinc)
    dataset = load("cinc2016", cinc)
    assert dataset.recordings[0].segments.tolist() == [[0, 0.25, 4], [0.25, 0.5, 1], [2, 2.5, 1], [2.5, 3, 2]]
    assert [info.columns for info in dataset.infos] == [
        {"diagnosis detail": "MVP", "age": 61, "sex": "Female"}, {"diagnosis detail": "Normal"}, {},
    ]  # fmt: skip
    assert "a0002_StateAns.mat: holds no readable states" in caplog.text
    trained = dataset.without_annotations()
    assert len({(d.fingerprint, d.identity) for d in (plain, dataset, trained)}) == 1
    assert trained.digests == plain.digests != dataset.digests and plain.without_annotations() is plain
    assert not len(trained.recordings[0].segments) and trained.infos[0].columns["age"] == 61


def test_a_changed_fold_table_is_noticed(cinc, monkeypatch):
    before = load("cinc2016", cinc)
    files = cinc2016.Cinc2016(cinc).files
    assert before.fingerprint == hash_files(files)
    assert before.matches(hash_files(sorted(files, key=PureWindowsPath))) and files != sorted(
        files, key=PureWindowsPath
    )
    monkeypatch.setitem(cinc2016.fold_table("cinc2016"), "a0001", ("a0001", "3"))
    after = load("cinc2016", cinc)
    assert after.infos[0].fold == "3" and not after.matches(before.fingerprint) and not after.matches(before.identity)


def test_a_built_data_set_pickles_and_leaves_logging_alone(cinc, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    dataset = data.load_dataset(data.DataConfig("cinc2016", str(cinc), str(tmp_path / "new")))
    copy = pickle.loads(pickle.dumps(dataset))
    np.testing.assert_array_equal(copy.recordings[2].audio, dataset.recordings[2].audio)
    assert copy.matches(dataset.fingerprint) and not logging.root.handlers


def names(examples):
    return sorted(example["name"].decode() for example in examples)


@pytest.fixture
def through_tfds(cinc, tmp_path, monkeypatch):
    """The arguments of `tfds.data_source` and `tfds.load`. Every path into TFDS's bucket starts at `gcs_path`."""
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "gcs_path", lambda *_: pytest.fail("TFDS's bucket was asked"))
    return {"split": "all_folds", "builder_kwargs": {"source": cinc, "cache_dir": tmp_path / "cache"}}


def test_tfds_data_source_shares_the_cache_and_pickles_without_the_source(cinc, tmp_path, through_tfds):
    source = tfds.data_source("cinc2016", **through_tfds)
    dataset = data.load_dataset(data.DataConfig("cinc2016", str(cinc), str(tmp_path / "cache")))
    assert len(list(tmp_path.rglob("dataset_info.json"))) == 1
    builder = pickle.loads(pickle.dumps(cinc2016.Cinc2016(**through_tfds["builder_kwargs"])))
    assert builder.load().identity == dataset.identity
    shutil.rmtree(cinc)
    for copy in pickle.loads(pickle.dumps(source)), pickle.loads(pickle.dumps(builder)).as_data_source("all_folds"):
        audio = {example["name"].decode(): example["audio"] for example in copy}
        np.testing.assert_equal(audio, {recording.info.name: recording.audio for recording in dataset.recordings})


def test_a_tfds_folder_opens_without_its_source_and_refuses_another(cinc, tmp_path, through_tfds):
    folder = {"data_dir": tmp_path / "tfds"}
    tfds.data_source("cinc2016", **folder, **through_tfds)
    (cinc / "training-b/REFERENCE.csv").write_text("b0001,1\n")
    with pytest.raises(InputError, match="was built from other files"):
        tfds.data_source("cinc2016", **folder, **through_tfds)
    for name in "cinc2016", "cinc2016:1.0.0":
        source = tfds.data_source(name, split="all_folds", download=False, **folder)
        assert names(pickle.loads(pickle.dumps(source))) == ["a0001", "a0002", "b0001"]


def test_tfds_load_names_tensorflow_if_it_is_missing(through_tfds, monkeypatch):
    tfds.data_source("cinc2016", **through_tfds)
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    with pytest.raises(ImportError, match="pip install tensorflow"):
        tfds.load("cinc2016", **through_tfds)


@pytest.mark.parametrize("file_format", [None, "tfrecord"])
def test_tfds_load_gives_what_the_data_source_does(through_tfds, file_format):
    tf = pytest.importorskip("tensorflow")
    expected = list(tfds.data_source("cinc2016", **through_tfds))
    through_tfds["builder_kwargs"]["file_format"] = file_format
    for example, other in zip(tfds.as_numpy(tfds.load("cinc2016", **through_tfds)), expected, strict=True):
        np.testing.assert_equal(example, other)
    assert tfds.load("cinc2016", batch_size=-1, shuffle_files=True, **through_tfds)["audio"].shape == (3, 6000)
    if not file_format:
        configs = (tfds.ReadConfig(input_context=tf.distribute.InputContext(2, number)) for number in range(2))
        parts = [list(tfds.as_numpy(tfds.load("cinc2016", read_config=c, **through_tfds))) for c in configs]
        assert all(parts) and names(parts[0] + parts[1]) == names(expected)


@pytest.mark.slow
def test_grain_reads_in_a_worker_process(through_tfds):
    import grain

    source = tfds.data_source("cinc2016", **through_tfds)
    shuffled = grain.MapDataset.source(source).shuffle(0).to_iter_dataset()
    assert names(shuffled.mp_prefetch(grain.MultiprocessingOptions(num_workers=1))) == ["a0001", "a0002", "b0001"]


def test_asking_for_the_ecg_keeps_the_recordings_that_have_one(cinc):
    whole, kept = (data.load_dataset(data.DataConfig("cinc2016", str(cinc), channels=names)) for names in ("", "ECG"))
    assert len(whole) > 1 and list(kept.infos) == [whole.infos[0]] and kept.digests == whole.digests[:1]
    assert kept.channels == ("ecg",) and kept.recordings[0].channel("ecg")[0] == 0.5
