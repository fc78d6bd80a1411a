import dataclasses
from typing import ClassVar

import jax
import numpy as np
import pytest

from hsjax import data, systems, training
from hsjax.config import override
from hsjax.data.copies import landmarks
from hsjax.training.inputs import augmenting, front_ends, window_cache
from tests.training.disks import flip_a_bit
from tests.training.toy import TOY

DATASET = data.load_dataset(data.DataConfig())


@pytest.fixture(autouse=True)
def other_tests_keep_their_programs(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", front_ends._run.clear_cache)


@pytest.fixture
def computed(monkeypatch):
    """A list that grows by the index of each recording that is read for the cache."""
    indices, read = [], window_cache._read
    monkeypatch.setattr(window_cache, "_read", lambda *given: indices.extend(given[1]) or read(*given))
    return indices


def test_the_murmur_cache_follows_only_the_labels_that_it_holds():
    facts, info = systems.SYSTEMS["murmur"].front_end.annotated_facts, data.RecordInfo("a", labels={"label": "normal"})
    assert facts(info) == facts(dataclasses.replace(info, labels={"label": "murmur"}, fold="3"))
    absent, unknown = (dataclasses.replace(info, labels={"murmur": name}) for name in ("Absent", "Unknown"))
    assert facts(info) != facts(absent) != facts(unknown)


def test_a_cache_entry_that_a_stale_mount_hides_is_kept(tmp_path, monkeypatch):
    first = window_cache.cached_windows(TOY.front_end, DATASET, [1], tmp_path)
    (index,) = tmp_path.glob("front_ends/*/index.json")
    inode, exists = index.stat().st_ino, type(index).exists
    monkeypatch.setattr(type(index), "exists", lambda path, **options: path != index.parent and exists(path, **options))
    second = window_cache.cached_windows(TOY.front_end, DATASET, [1], tmp_path)
    assert index.stat().st_ino == inode and (second.inputs["bands"] == first.inputs["bands"]).all()


def test_cache_is_reused_until_options_content_or_code_change(tmp_path, monkeypatch):
    def entries(front_end=TOY.front_end, dataset=DATASET):
        windows = window_cache.cached_windows(front_end, dataset, [1, 3], tmp_path)
        assert set(windows.owners) == {1, 3}
        return len(list(tmp_path.glob("front_ends/*/index.json")))

    assert entries() == 1
    with monkeypatch.context() as patch:  # Nothing is computed, even after a label is corrected.
        patch.setattr(front_ends, "compute_rows", None)
        infos = [dataclasses.replace(info, labels={"diagnosis": "normal"}) for info in DATASET.infos]
        assert entries(dataset=dataclasses.replace(DATASET, infos=infos)) == 1
    next(tmp_path.glob("front_ends/*/bands.bin")).write_bytes(b"cut")
    assert entries() == 1
    assert entries(override(TOY.front_end, {"max_windows": 1})) == 2
    assert entries(dataset=dataclasses.replace(DATASET, recordings=DATASET.recordings[::-1])) == 3
    monkeypatch.setattr(type(TOY.front_end), "__call__", lambda self, x, length: {"bands": x[:8]})
    assert entries() == 4
    front_ends._run.clear_cache()


@dataclasses.dataclass(frozen=True)
class Weighted(training.FrontEnd):
    sample_rate = 2000
    weights: ClassVar[np.ndarray]

    def __call__(self, x, length):
        return {"start": x[:2000] * self.weights}


def gain_of(cache, gain):
    """Edits the front end's constant, and returns the gain that the cache then gives."""
    Weighted.weights = np.full(2000, gain, np.float32)
    start = window_cache.cached_windows(Weighted(window_seconds=1.0), DATASET, [1, 3], cache).inputs["start"][0]
    return np.abs(start).sum() / np.abs(DATASET.recordings[1].audio[:2000]).sum()


def test_an_edited_constant_is_never_served_from_the_cache(tmp_path):
    assert [gain_of(tmp_path, gain) for gain in (2, 3)] == pytest.approx([2, 3])


def test_an_entry_whose_key_lacks_the_constants_is_taken_over_only_if_it_fits(tmp_path, monkeypatch):
    monkeypatch.setattr(front_ends, "program_of", lambda *_: ("text", ""))
    gain_of(tmp_path, 2)
    monkeypatch.setattr(front_ends, "program_of", lambda *_: ("text", str(Weighted.weights[0])))
    assert gain_of(tmp_path, 3) == pytest.approx(3)
    monkeypatch.setattr(window_cache, "_write_arrays", None)
    assert gain_of(tmp_path, 2) == pytest.approx(2)
    assert len(list(tmp_path.glob("front_ends/*/index.json"))) == 2


def test_windows_and_marks_that_were_damaged_in_place_are_computed_again(tmp_path, caplog, monkeypatch):
    def read():
        monkeypatch.setattr(landmarks, "_ENCODED", {})
        bands = window_cache.cached_windows(TOY.front_end, DATASET, [1, 3], tmp_path).inputs["bands"]
        return bands.tolist(), landmarks.marks_of(DATASET.recordings, [1, 3], tmp_path)

    expected = read()
    for pattern in "front_ends/*/bands.bin", "front_ends/*/index.json", "landmarks/*.json":
        caplog.clear()
        flip_a_bit(next(tmp_path.glob(pattern)))
        assert read() == expected and "fails its checksum" in caplog.text
    flip_a_bit(next(tmp_path.glob("front_ends/*/bands.bin")))
    subset = window_cache.cached_windows(TOY.front_end, DATASET, [3], tmp_path).inputs["bands"].tolist()
    assert subset == expected[0][-len(subset) :] and "bands.bin fails its checksum" in caplog.text


@pytest.mark.parametrize(
    "options", [{"front_end_in_step": True}, {"augment": "clip_distortion", "augmented_copies": 1}]
)
def test_a_subset_computes_nothing_and_a_larger_study_only_what_is_new(tmp_path, computed, options):
    def arrays(dataset, indices, cache):
        windows = window_cache.training_windows(override(TOY, options), dataset, indices, tmp_path / cache)
        other = windows.waveforms.samples if windows.waveforms else windows.copies[0]["bands"]
        return windows.owners.tolist(), windows.inputs["bands"].tolist(), other.tolist()

    arrays(DATASET, [0, 1, 2, 3], "shared")
    backwards = dataclasses.replace(DATASET, infos=DATASET.infos[5::-1], recordings=DATASET.recordings[5::-1])
    for dataset, indices, new in (DATASET, [1, 3], []), (backwards, [0, 2, 4], [0]), (DATASET, [0, 4, 5], [4]):
        expected = arrays(dataset, indices, f"own {indices}")
        computed.clear()
        assert arrays(dataset, indices, "shared") == expected and computed == 2 * new


def test_a_copy_is_not_shared_with_a_recording_whose_label_forbids_it(tmp_path, computed, monkeypatch):
    copy = front_ends.AugmentedCopy(augmenting.Augmenter((), 1.0, 2000, DATASET.tasks[0]), 0)
    for diseased in (), (DATASET.infos[3].name,):
        monkeypatch.setattr(augmenting.Augmenter, "is_diseased", lambda _, info, names=diseased: info.name in names)
        window_cache.cached_windows(TOY.front_end, DATASET, [1, 3], tmp_path, copy)
    assert computed == [1, 3, 3]


NOTEBOOK = """
import dataclasses, numpy as np
from hsjax import training

GAIN = 2

def level(x):
    return GAIN * np.ones(1, np.float32)

@dataclasses.dataclass(frozen=True)
class Level(training.FrontEnd):
    sample_rate = 2000

    def __call__(self, x, length):
        return {"level": x[:1]}

    def on_host(self, x):
        return {"level": level(x)}
"""


@pytest.mark.parametrize("is_from_an_earlier_release", [False, True])
def test_an_edited_on_host_is_never_served_from_the_cache(tmp_path, computed, monkeypatch, is_from_an_earlier_release):
    def level_after(cell):
        exec(cell, scope)
        windows = window_cache.cached_windows(scope["Level"](window_seconds=1.0), DATASET, [1, 3], tmp_path)
        return set(windows.inputs["level"].flat)

    scope = {"__name__": "__main__"}
    with monkeypatch.context() as patch:
        if is_from_an_earlier_release:
            patch.setattr(window_cache, "fingerprint_user_code", lambda *_: "")
        assert level_after(NOTEBOOK) == {2}
    assert level_after("GAIN = 3") == {3}
    assert level_after("level = lambda x: np.float32([GAIN + 1])") == {4}
    assert level_after(NOTEBOOK.replace("level(x)}", "-level(x)}")) == {-2}
    computed.clear()
    assert level_after("# A comment.\n" + NOTEBOOK) == {2} and not computed
