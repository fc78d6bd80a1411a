import dataclasses
from typing import ClassVar

import numpy as np
import pytest

from hsjax import data, systems, training
from hsjax.config import override
from hsjax.training.inputs import front_ends, window_cache
from tests.training.toy import TOY

DATASET = data.load_dataset(data.DataConfig())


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
    front_ends._run.clear_cache()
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
    front_ends._run.clear_cache()
    start = window_cache.cached_windows(Weighted(window_seconds=1.0), DATASET, [1, 3], cache).inputs["start"][0]
    return np.abs(start).sum() / np.abs(DATASET.recordings[1].audio[:2000]).sum()


def test_an_edited_constant_is_never_served_from_the_cache(tmp_path):
    assert [gain_of(tmp_path, gain) for gain in (2, 3)] == pytest.approx([2, 3])


def test_an_entry_whose_key_lacks_the_constants_is_taken_over_only_if_it_fits(tmp_path, monkeypatch):
    monkeypatch.setattr(front_ends, "program_of", lambda *_: ("text", ""))
    gain_of(tmp_path, 2)
    monkeypatch.setattr(front_ends, "program_of", lambda *_: ("text", str(Weighted.weights[0])))
    assert gain_of(tmp_path, 3) == pytest.approx(3)
    monkeypatch.setattr(window_cache, "_write", None)
    assert gain_of(tmp_path, 2) == pytest.approx(2)
    assert len(list(tmp_path.glob("front_ends/*/index.json"))) == 2
