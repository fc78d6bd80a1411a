import os
import subprocess
import sys

import pytest

from hsjax import systems
from hsjax.io.cache.user_code import fingerprint_user_code

HELPERS = """
SHIFT, PASSED, UNUSED = 10, 11, 12

def shift(x):
    return x + SHIFT
"""
SCRIPT = '''
import dataclasses, enum, functools, logging, re, threading
import numpy as np
from numpy import sqrt as root
import my_helpers

GAIN, TAPS, OPTIONS, NAMES = 20, np.arange(2000.0), {"order": [21]}, {"low", "mid", "high"}
CALLS, COUNTS, TOTAL, OTHER = [], {"n": 0}, 0, 22
LOCK, LOG, PATTERN = threading.Lock(), logging.getLogger("mine"), re.compile("a+")

class Site(enum.Enum):
    APEX = 23

class Filter:
    def __init__(self, width):
        self.width = width

FILTER, bound = Filter(24), functools.partial(max, 25)

def scaler(factor):
    return lambda x: factor * x

double = scaler(26)

@functools.cache
def table(size=27, *, step=28):
    return table(0) if size else [step]

def setting(module):
    return module.PASSED

class Base:
    BAND = 29

    @property
    def top(self):
        return 30

    @staticmethod
    def bottom():
        return 31

@dataclasses.dataclass(frozen=True)
class Front(Base):
    size: int = 32
    calls = 0

    def on_host(self, x):
        """Words."""
        global TOTAL
        from my_late import late
        CALLS.append(x)
        COUNTS["n"] += 1
        TOTAL += 1
        Front.calls += 1
        with LOCK:
            LOG.debug(PATTERN)
        parts = [GAIN * tap for tap in TAPS[:2]], OPTIONS, NAMES, FILTER.width, Site.APEX, bound(1), double(1), table()
        return parts, my_helpers.shift(x), setting(my_helpers), late(), root(x), dict(low=1)
'''
FILES = {"my_helpers": HELPERS, "my_late": "def late():\n    return 13\n", "script": SCRIPT}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs the script as a notebook would, after replacing a piece of text in it or in the modules that it imports."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        assert not old or "".join(FILES.values()).count(old) == 1
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        exec((tmp_path / "script.py").read_text(), scope := {"__name__": "__main__"})
        return scope["Front"]()

    yield load
    for name in FILES:
        sys.modules.pop(name, None)


def test_every_edit_that_the_code_can_reach_changes_the_hash(load):
    edits = [
        (f"{before}{n}", f"{before}99") for before, n in [("= ", 10), (", ", 11), (" ", 13), ("= ", 20), ("[", 21)]
    ]
    edits += [(str(n), "99") for n in range(23, 33)]
    edits += [("x + SHIFT", "x - SHIFT"), ("sqrt", "abs"), ("a+", "b+"), ('"mid"', '"top"'), ("low=", "high=")]
    edits += [("np.arange(2000.0)", "np.arange(2000.0) * (np.arange(2000) != 1000)"), ("GAIN * tap", "GAIN / tap")]
    original = fingerprint_user_code(load())
    assert not [edit for edit in edits if fingerprint_user_code(load(*edit)) == original]


def test_words_unused_values_and_counters_do_not(load):
    original = fingerprint_user_code(front := load())
    front.on_host(1.0)
    assert fingerprint_user_code(front) == original != ""
    for edit in (
        ("Words.", "Other words.\n"),
        ("import my_helpers", "\n# Why.\nimport my_helpers"),
        ("22", "9"),
        ("12", "9"),
    ):
        assert fingerprint_user_code(load(*edit)) == original, edit


@pytest.mark.slow
def test_another_process_gets_the_same_hash(load, tmp_path):
    original = fingerprint_user_code(load())
    code = "from hsjax.io.cache.user_code import fingerprint_user_code as f\nprint(f(Front()))"
    (tmp_path / "script.py").write_text(SCRIPT + code)
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    assert (
        subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True).strip()
        == original
    )


def test_hsjax_has_no_hash_so_that_its_caches_outlast_a_release():
    assert {fingerprint_user_code(system, system.front_end.on_host) for system in systems.SYSTEMS.values()} == {""}
