import re

import numpy as np

from hsjax import cli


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
