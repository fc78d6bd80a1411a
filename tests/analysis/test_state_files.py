import re

import numpy as np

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
    assert grid.startswith('File type = "ooTextFile"') and f"intervals: size = {len(expected)}\n" in grid


def test_loud_beats_stay_where_the_network_doubts_that_there_is_a_heart(monkeypatch):
    heart, run_ensemble = data.simulate(0, seconds=5), inference.run_ensemble

    def doubting(*arguments):
        outputs = run_ensemble(*arguments)
        return outputs._replace(states=0.3 * outputs.states + np.float32([0.7, 0, 0, 0, 0]))

    monkeypatch.setattr(inference, "run_ensemble", doubting)
    found, _, missed = evaluation.match_sounds(analyzer.segment_audio(heart.audio, 2000), heart.segments)
    assert found >= 10 and missed <= 1
