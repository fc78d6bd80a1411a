"""A machine with JAX's stack and none of the packages that read files or write logs."""

import json
import subprocess
import sys

import pytest

import hsjax
from hsjax import cli, systems
from hsjax.io.tables import read_tables

OPTIONAL = "av soundfile wfdb edfio python_calamine tensorboardX tensorflow_datasets array_record"
BLOCK = f"import sys; sys.modules.update(dict.fromkeys({OPTIONAL.split()}))\n"
IMPORT_ALL = """
import importlib, pkgutil, hsjax
builders = "builder", "cinc2016", "circor2022", "yaseen"
for module in pkgutil.walk_packages(hsjax.__path__, "hsjax."):
    if module.name.rpartition(".")[2] not in ("__main__", *builders):
        importlib.import_module(module.name)
"""
TRAIN = "from hsjax import cli; raise SystemExit(cli.main(['train', *sys.argv[1:]]))"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name if name == "baseline" else pytest.param(name, marks=pytest.mark.exhaustive) for name in systems.SYSTEMS],
)
def test_every_module_imports_and_a_demo_trains(name, tmp_path):
    flags = "--preset=demo", "--epochs=1", "--simulated_subjects=30", f"--workdir={tmp_path}"
    command = [sys.executable, "-c", BLOCK + IMPORT_ALL + TRAIN, name, *flags]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("pip install tensorboardX") == 1
    assert json.loads((tmp_path / "metrics.json").read_text())["n"] > 0


@pytest.mark.parametrize(
    ("module", "name", "content"),
    [
        ("soundfile", "a.wav", None),
        ("av", "a.flac", None),
        ("wfdb", "a.hea", b"a 1 2000 100\na.dat 16\n"),
        ("edfio", "a.edf", b"0       " + b" " * 160 + b"01.01.0000.00.00512     " + b" " * 320),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_recording_names_the_package_that_reads_it(module, name, content, tmp_path, write_sound, monkeypatch):
    (tmp_path / name).write_bytes(content) if content else write_sound(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hsjax.InputError, match=f"{name}: reading it needs {module}; run `pip install {module}`"):
        hsjax.load_audio(tmp_path / name)


def test_a_workbook_a_published_set_and_a_simulated_study_name_their_packages(tmp_path, monkeypatch, capsys):
    for module in OPTIONAL.split():
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "labels.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(ImportError, match="pip install python-calamine"):
        read_tables(tmp_path / "labels.xlsx")
    assert cli.main(["audit", "--dataset=yaseen", f"--data_dir={tmp_path}"]) == 1
    assert "--dataset=yaseen needs tensorflow-datasets" in capsys.readouterr().err
    assert cli.main(["simulate", str(tmp_path / "study")]) == 1
    assert "pip install soundfile" in capsys.readouterr().err
