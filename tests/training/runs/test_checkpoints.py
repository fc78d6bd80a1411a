import numpy as np
import pytest

from hsjax import InputError
from hsjax.training.runs import checkpoints
from tests.training.disks import full_disk


def test_no_write_outlives_a_failed_checkpoint(tmp_path):
    rng = np.random.default_rng(0)
    arrays = {str(number): rng.normal(size=rng.choice([3, 2000])) for number in range(60)}
    for attempt in range(25):  # A stray write shows in only some attempts.
        with full_disk(1000), pytest.raises(InputError, match="could not be written"):
            checkpoints.save(tmp_path / str(attempt), arrays, {})
    checkpoints.save(tmp_path / "whole", arrays, {})
    assert [path.name for path in tmp_path.iterdir()] == ["whole"]
    np.testing.assert_equal(checkpoints.restore(tmp_path / "whole", arrays), arrays)


def test_checkpoints_outlast_orbaxs_helper(tmp_path, monkeypatch):
    monkeypatch.delattr(checkpoints.ocp.type_handlers, "get_json_tspec_write")
    arrays = {"kernel": np.arange(6.0).reshape(2, 3), "step": np.array(3)}
    checkpoints.save(tmp_path / "saved", arrays, {})
    np.testing.assert_equal(checkpoints.restore(tmp_path / "saved", arrays), arrays)
