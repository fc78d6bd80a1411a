"""What a new user meets first, and other people's machines."""

import os
import subprocess
import sys
import zlib

import pytest

from hsjax import InputError, cli
from hsjax.io.cache.entries import cache_folder

COMPILE = """
import jax
from hsjax.io.cache.programs import cache_compilations
cache_compilations()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.numpy.sin(1.0)
"""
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


def test_help_lists_each_command_once_under_a_job(capsys):
    assert cli.main(["--help"]) == 0
    _, *jobs = (part.splitlines() for part in capsys.readouterr().out.split("\n\n"))
    commands = {heading: [line.split()[0] for line in lines] for heading, *lines in jobs}
    assert commands["Train:"] == ["train", "sweep", "tune", "fit_segmenter"]
    listed = [name for names in commands.values() for name in names]
    assert len(listed) == len(set(listed)) == 19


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


def test_the_simulated_study_passes_the_audit_and_replaces_nothing(tmp_path, tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path_factory.mktemp("work"))  # For the manifest.
    for command in "simulate", "simulate", "audit":
        assert cli.main([command, str(tmp_path)]) == 0
    (tmp_path / "labels.csv").write_text("mine")
    assert cli.main(["simulate", str(tmp_path)]) == 1 and "holds other files" in capsys.readouterr().err
    assert (tmp_path / "labels.csv").read_text() == "mine"


@pytest.mark.slow
def test_analysis_transforms_and_training_need_no_array_record(tmp_path):
    result = subprocess.run([sys.executable, "-c", WITHOUT_ARRAY_RECORD], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "compiling the network" in result.stderr and (tmp_path / "runs/lcacnn_folder_cv/metrics.json").exists()


@pytest.mark.parametrize(
    "argv",
    [
        "train panet --workdir=gs://bucket/run",
        "train panet --cache_dir=s3://bucket/cache",
        "sweep panet --variants=panet_ablations.sweep --workdir=gs://bucket/run",
        "fit_segmenter --workdir=gs://bucket/run",
        "evaluate --out_dir=gs://bucket/run",
        "segment --out_dir=gs://bucket/out a.wav",
        "challenge . gs://bucket/out",
        "simulate gs://bucket/out",
        "analyze --report=https://bucket/a.html a.wav",
        "attention --out=gs://bucket/a.png a.wav",
    ],
)
def test_a_url_is_never_taken_for_a_folder(argv, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli.main(argv.split()) == 1 and "mount the bucket" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_truncated_compiled_program_is_replaced(tmp_path):
    command = [sys.executable, "-c", COMPILE]
    environment = os.environ | {"HSJAX_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run(command, env=environment, check=True)
    (entry,) = tmp_path.glob("compiled/*sin*-cache")
    entry.write_bytes(entry.read_bytes()[:-99])
    assert "Error reading" not in subprocess.run(command, env=environment, capture_output=True, text=True).stderr
    assert zlib.decompress(entry.read_bytes())
