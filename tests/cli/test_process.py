"""What a new user meets first, and other people's machines."""

import os
import subprocess
import sys

import pytest

from hsjax import InputError, cli
from hsjax.io.storage import cache_folder

WITHOUT_ARRAY_RECORD = """
import sys
sys.modules["array_record"] = None
import hsjax
from hsjax import cli
assert hsjax.transforms.gadf(hsjax.data.simulate(0).audio, size=8).shape == (8, 8)
assert cli.main(["simulate", "--patients=10", "study"]) == 0
assert cli.main(["analyze", "study/sim001_AV.wav"]) == 0
assert cli.main("train lcacnn --preset=demo --dataset=folder --data_dir=study --modules=1 --epochs=1".split()) == 0
"""


def test_a_mistyped_command_is_named(capsys):
    assert cli.main(["analyse"]) == 1
    assert "there is no command 'analyse'; did you mean 'analyze'?" in capsys.readouterr().err


def test_a_closed_pipe_and_an_unwritable_home_do_not_stop_with_an_errno(tmp_path, write_sound):
    write_sound(tmp_path / "a.wav")
    home = {"HOME": str(tmp_path / "a.wav"), "HSJAX_CACHE": "", "XDG_CACHE_HOME": "", "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-m", "hsjax", "analyze", tmp_path / "absent.wav"]
    with subprocess.Popen(command, env=os.environ | home, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        errors = process.stderr.read().decode()
    assert process.returncode == 141 and "set HSJAX_CACHE" in errors
    assert "Errno" not in errors and "Broken" not in errors and "Traceback" not in errors
    with pytest.raises(InputError, match="front_ends: the cache cannot be written.*HSJAX_CACHE"):
        cache_folder(tmp_path / "a.wav", "front_ends")


def test_the_simulated_study_passes_the_audit_and_replaces_nothing(tmp_path, capsys):
    for command in "simulate", "simulate", "audit":
        assert cli.main([command, str(tmp_path)]) == 0
    (tmp_path / "labels.csv").write_text("mine")
    assert cli.main(["simulate", str(tmp_path)]) == 1 and "holds other files" in capsys.readouterr().err
    assert (tmp_path / "labels.csv").read_text() == "mine"


def test_analysis_transforms_and_training_need_no_array_record(tmp_path):
    result = subprocess.run([sys.executable, "-c", WITHOUT_ARRAY_RECORD], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "compiling the network" in result.stderr and (tmp_path / "runs/lcacnn_folder_cv/metrics.json").exists()
