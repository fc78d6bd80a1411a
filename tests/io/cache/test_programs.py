"""Traced and compiled programs that outlive their process."""

import json
import os
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest

import hsjax
from hsjax.io.cache import programs
from tests.training.disks import flip_a_bit

ANALYZE = """
import sys
from hsjax import cli
cli.main()
print(*sys.modules)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Calls a stored function as a new process would, and tells whether it was traced."""
    (tmp_path / "code.py").write_text("1")
    monkeypatch.setenv("HSJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_PACKAGE", tmp_path)
    monkeypatch.setattr(programs, "_store", None)

    def run(factor=2, size=3, while_tracing=lambda: None):
        calls = []

        def scale(factor, x):
            calls.append(while_tracing())
            return factor * x

        programs.keep_traces()
        assert programs.stored_jit(scale, n_static=1)(factor, np.ones(size, np.float32)).tolist() == [factor] * size
        return bool(calls)

    return run


def test_a_trace_is_reused_until_anything_that_it_depends_on_changes(run, tmp_path, monkeypatch):
    assert run() and not run()
    assert run(factor=3) and run(size=4)
    with jax.default_matmul_precision("bfloat16"):
        assert run()
    (tmp_path / "code.py").write_text("2")
    assert run() and not run()
    monkeypatch.setattr(programs.importlib.metadata, "version", lambda name: "99")
    assert run()


def test_a_damaged_trace_is_replaced(run, tmp_path):
    run()
    (entry,) = tmp_path.glob("compiled/*-cache")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert run() and not run()


def test_nothing_is_kept_if_the_code_changes_during_the_run(run, tmp_path):
    run(while_tracing=lambda: (tmp_path / "code.py").write_text("2"))
    assert not list(tmp_path.glob("compiled/*-cache"))


def test_a_command_removes_truncated_programs_and_checks_each_only_once(tmp_path, monkeypatch, caplog):
    (tmp_path / "compiled").mkdir()
    whole, cut, empty, later = (tmp_path / "compiled" / f"jit_f-{digit * 64}-cache" for digit in "1234")
    content = zlib.compress(b"program" * 99)
    for path, size in (whole, None), (cut, -3), (empty, 0):
        path.write_bytes(content[:size])
        os.utime(path, (1, 1))
    programs._remove_damaged(tmp_path)
    assert list((tmp_path / "compiled").iterdir()) == [whole]
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_read_program", None)
        programs._remove_damaged(tmp_path)
    later.write_bytes(content)
    for path in whole, later:
        flip_a_bit(path)
    (tmp_path / "in_use/checked").write_text(str(whole.stat().st_ctime_ns - 1))  # The clock may not have ticked.
    programs._remove_damaged(tmp_path)
    assert not list((tmp_path / "compiled").iterdir()) and caplog.text.count("is damaged") == 4


@pytest.mark.slow
def test_a_second_analysis_gives_the_same_answer_without_the_slow_imports(tmp_path, write_sound):
    write_sound(tmp_path / "a.wav", sample_rate=4000)
    command = [sys.executable, "-c", ANALYZE, "analyze", "--json", tmp_path / "a.wav"]
    for _ in range(2):
        output = subprocess.check_output(command, text=True)
    answer, modules = output.splitlines()
    assert json.loads(answer) == {"file": str(tmp_path / "a.wav"), **hsjax.analyze(tmp_path / "a.wav").summary()}
    slow = {"flax", "optax", "orbax", "matplotlib", "pandas", "sklearn", "scipy.signal", "scipy.stats"}
    assert not slow & set(modules.split())
