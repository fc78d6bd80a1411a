"""Which class counts as the positive one, when a model is scored on a user's labels."""

import csv

import pytest

from hsjax import cli
from hsjax.analysis.bundle import SHIPPED


@pytest.mark.parametrize("checkpoint", ["", SHIPPED])
@pytest.mark.parametrize(
    "classes, positive",
    [(("No murmur", "Murmur"), ""), (("a", "b"), "B"), (("normal", "leak", "extra beat"), "leak")],
)
def test_the_positive_class_is_honoured(tmp_path, write_sound, checkpoint, classes, positive):
    for seed, name in enumerate(classes):
        write_sound(tmp_path / "data" / name / "a.wav", seed, seconds=6, murmur="holosystolic" if seed == 1 else None)
    options = f"--data_dir={tmp_path / 'data'}", f"--out_dir={tmp_path / 'out'}", f"--positive_class={positive}"
    assert cli.main(["evaluate", "--dataset=folder", f"--checkpoint={checkpoint}", *options]) == 0
    rows = csv.DictReader((tmp_path / "out/predictions.csv").read_text().splitlines())
    diseased = [row["id"] for row in rows if row["label"] in ("abnormal", "Present")]
    assert diseased == [f"{classes[1]}/a.wav"]
