import re

import numpy as np
import pandas as pd
import pytest

import hsjax
from hsjax import cli, data, evaluation
from hsjax.analysis import analyzer
from hsjax.analysis.model import inference


def test_every_format_holds_the_same_states(tmp_path, write_sound):
    write_sound(tmp_path / "a.wav")
    for name in "tsv", "audacity", "textgrid":
        assert cli.main(["segment", f"--out_dir={tmp_path}", f"--format={name}", str(tmp_path / "a.wav")]) == 0
    names = {1: "S1", 2: "systole", 3: "S2", 4: "diastole"}
    expected = [(start, end, names[state]) for start, end, state in np.loadtxt(tmp_path / "a.tsv")]
    labels = [line.split("\t") for line in (tmp_path / "a.txt").read_text().splitlines()]
    grid = (tmp_path / "a.TextGrid").read_text()
    for rows in labels, re.findall(r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"', grid):
        assert [(float(start), float(end), text) for start, end, text in rows] == expected
    marked = hsjax.measure(tmp_path / "a.wav", states=tmp_path)  # It reads all three, and requires that they agree.
    found = hsjax.measure(tmp_path / "a.wav")
    pd.testing.assert_frame_equal(marked, found.assign(phase_certainty=1.0))
    assert grid.startswith('File type = "ooTextFile"') and f"intervals: size = {len(expected)}\n" in grid


def test_loud_beats_stay_where_the_network_doubts_that_there_is_a_heart(monkeypatch):
    heart, run_ensemble = data.simulate(0, seconds=5), inference.run_ensemble

    def doubting(*arguments):
        outputs = run_ensemble(*arguments)
        return outputs._replace(states=0.3 * outputs.states + np.float32([0.7, 0, 0, 0, 0]))

    monkeypatch.setattr(inference, "run_ensemble", doubting)
    found, _, missed = evaluation.match_sounds(analyzer.segment_audio(heart.audio, 2000), heart.segments)
    assert found >= 10 and missed <= 1


HEART = data.simulate(0, seconds=5, heart_rate=70)
ROWS = HEART.segments.astype(float).round(3)
NAMES = "noise", "S1", "Systole", "s2", "diastole"


def text(rows=ROWS, line="{0:.3f}\t{1:.3f}\t{2:.0f}\n"):
    return "".join(line.format(*row, name=NAMES[int(row[2])]) for row in rows)


def measure(tmp_path, content, heart=HEART):
    (tmp_path / "a.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return hsjax.measure(heart, states=tmp_path / "a.tsv")


@pytest.fixture(scope="module")
def clean():
    return hsjax.measure(HEART, states=ROWS)


SAVED = {
    "spreadsheet": "\ufeffStart;End;State\r\n" + text(line="{0};{1};{name};\r\n").replace(".", ","),
    "decimal commas": text().replace(".", ","),
    "unicode text": text().encode("utf-16"),
    "spaces": text(line="{0}  {1} {2}\n"),
    "other columns": "My beats\n,state,start (s),end (s),note\n" + text(line="7,{name},{0},{1},ok\n"),
    "audacity": text(line="{0:.6f}\t{1:.6f}\t{name}\n\\\t20.0\t400.0\n"),
    "unsorted and repeated": text(ROWS[::-1]) + text(ROWS[:3]),
    "sounds alone": text(ROWS[(ROWS[:, 2] % 2 == 1) | (ROWS[:, 0] < 0.01) | (ROWS[:, 1] > 4.99)]),
    "gaps and overlaps": text(ROWS + np.outer((ROWS[:, 2] % 2 == 0) & (ROWS[:, 1] < 4.9), [0.02, 0.02, 0])),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_states_are_read_as_users_save_them(content, clean, tmp_path, caplog):
    pd.testing.assert_frame_equal(measure(tmp_path, content), clean)
    assert len(clean) >= 5 and not caplog.text


FAULTY = {
    "seem to be milliseconds": text(ROWS * [1000, 1000, 1]),
    "seem to be samples": text(ROWS * [2000, 2000, 1]),
    "line 24: .* another recording": text(ROWS[:23]) + "5\t9\t4\n",
    "line 1: expected a start": "O.1\t0.2\tS1\n" + text(),
    "line 1: expected .* got .0.000 ": text(ROWS[:1]) + text(ROWS[1:], "{0},{1},{2}\n"),
    "line 3: expected a start": text(ROWS[:2]) + "#REF!\t0.2\tS1\n",
    "line 1: 'S3' is no state": "0.1\t0.2\tS3\n" + text(),
    "line 1: .* has no length": "1\t1\tS1\n" + text(),
    "line 2: .* is no span": text(np.column_stack([ROWS[:, 0], ROWS[:, 1] - ROWS[:, 0], ROWS[:, 2]])[[0, 9]]),
    "overlaps the sound in line": text() + text(ROWS[2:-2] + [0.01, 0.01, 0]),
    "run from 0 to 3": text(ROWS - [0, 0, 1]),
    "needs both S1": text(ROWS[ROWS[:, 2] == 1]),
    "holds no states": "\n",
}


@pytest.mark.parametrize("message", FAULTY)
def test_a_faulty_file_is_named_with_the_cause(message, tmp_path):
    with pytest.raises(hsjax.InputError, match=f"a.tsv.*{message}"):
        measure(tmp_path, FAULTY[message])


def test_the_states_decide_the_beats(clean, rng, caplog):
    swapped = hsjax.measure(HEART, states=np.column_stack([ROWS[:, :2], (ROWS[:, 2] + 1) % 4 + 1]))
    np.testing.assert_allclose(swapped.s1_time_s.iloc[-3:], clean.s2_time_s.dropna().iloc[-3:], atol=0.002)
    second = np.flatnonzero(ROWS[:, 2] == 1)[2]
    paused, cut = ROWS.copy(), np.delete(ROWS, range(second, second + 4), axis=0)
    paused[second : second + 4, 2] = 4
    with_pause, with_gap = (hsjax.measure(HEART, states=rows).interval_ms for rows in (paused, cut))
    assert len(with_pause) == len(with_gap) == len(clean) - 1 and not caplog.text
    assert with_pause.max() == pytest.approx(2 * 60_000 / 70, rel=0.1) and with_gap.max() < 1000

    noise = hsjax.measure(rng.normal(size=10_000), sample_rate=2000, states=ROWS)
    np.testing.assert_allclose(noise.s1_time_s, clean.s1_time_s, atol=0.08)
    assert "is followed unchecked" in caplog.text


def test_states_out_of_order_or_of_another_heart_get_a_warning(tmp_path, caplog):
    measure(tmp_path, text(data.simulate(1, seconds=5, heart_rate=95).segments))
    assert "a.tsv is followed, but may be of another recording" in caplog.text
    mistyped, row = ROWS.copy(), np.flatnonzero(ROWS[:, 2] == 3)[2]
    mistyped[row, 2] = 2
    assert measure(tmp_path, text(mistyped)).s2_time_s.iloc[:4].isna().sum() == 1
    assert f"a.tsv leaves the order of S1, systole, S2 and diastole at {ROWS[row, 1]:.3f} s" in caplog.text


def test_no_recording_gets_states_that_may_not_be_its_own(tmp_path, write_sound, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "states/left").mkdir(parents=True)
    for name in "good", "missing", "twice", "left/x", "right/x", "other/x":
        write_sound(tmp_path / f"in/{name}.wav", seconds=5, heart_rate=70)
    for name in "good.tsv", "twice.tsv", "left/x.tsv", "x.tsv":
        (tmp_path / "states" / name).write_text(text())
    (tmp_path / "states/twice.txt").write_text(text(ROWS[4:]))
    assert cli.main(["measure", "--states=states", "in"]) == 1
    out, err = (printed.replace("\\", "/") for printed in capsys.readouterr())
    assert {line.partition(",")[0] for line in out.splitlines()} == {"file", "in/good.wav", "in/left/x.wav"}
    assert "no states/missing.tsv" in err and "twice.txt hold different states" in err
    assert err.count("could be of in/other/x.wav or in/right/x.wav") == 2
