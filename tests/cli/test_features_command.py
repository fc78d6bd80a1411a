"""`hsjax features`."""

import csv

import numpy as np
import pytest

import hsjax
from hsjax import cli, features, parallel
from hsjax.data.segments import states_at


def run(capsys, *argv):
    status = cli.main(["features", *map(str, argv)])
    captured = capsys.readouterr()
    header, *rows = csv.reader(captured.out.splitlines())
    assert header == ["file", *features.NAMES]
    return status, {row[0]: dict(zip(header[1:], map(float, row[1:]), strict=True)) for row in rows}, captured.err


def test_progress_is_reported_without_a_terminal(tmp_path, capsys):
    for name in "abc":
        (tmp_path / f"{name}.wav").write_bytes(b"")
    status, rows, errors = run(capsys, tmp_path)
    lines = errors.splitlines()
    assert (status, rows, len(lines)) == (1, {}, 5)
    assert lines[0] == "features: 0 of 3 files" and lines[-1].startswith("features: 3 of 3 files, in ")


@pytest.mark.slow
def test_an_accelerators_batches_give_each_file_its_row_past_a_bad_one(tmp_path, write_sound, capsys, monkeypatch):
    monkeypatch.setattr(parallel, "device_bytes", lambda: 1 << 30)
    monkeypatch.setattr(parallel, "rows_that_fit", lambda lower: 2)
    rates = {str(tmp_path / f"{name}.wav"): rate for name, rate in zip("acd", (80, 100, 60), strict=True)}
    for path, rate in rates.items():
        write_sound(tmp_path / path, seconds=400 / (rate + 20) + 1, heart_rate=rate)
    (tmp_path / "b.wav").write_bytes(b"")
    status, rows, errors = run(capsys, tmp_path)
    assert status == 1 and "b.wav" in errors and list(rows) == list(rates)
    assert [row["m_RR"] for row in rows.values()] == pytest.approx([0.75, 0.6, 1], abs=0.04)


@pytest.mark.slow
def test_the_networks_states_are_those_of_hsjax_segment(tmp_path, write_sound, capsys):
    write_sound(path := tmp_path / "a.wav", seconds=6.01)
    assert cli.main(["segment", f"--out_dir={tmp_path}", str(path)]) == 0
    capsys.readouterr()
    states = states_at(np.loadtxt(tmp_path / "a.tsv"), (np.arange(300) + 0.5) / 50)
    expected = features.extract(hsjax.load_audio(path)[0], sample_rate=2000, states=states)
    status, rows, errors = run(capsys, "--segmenter=network", path)
    assert (status, errors) == (0, "")
    np.testing.assert_allclose(list(rows[str(path)].values()), expected, rtol=1e-3, atol=2e-3)
