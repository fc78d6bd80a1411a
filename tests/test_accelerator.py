"""`benchmarks/accelerator.py` fails when it should. .ci/run shows that it passes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.accelerator_parts.comparing import verdict
from tests.test_missing_packages import BLOCK

# Each process that the command starts imports this script again, and only the reference has JAX_PLATFORMS.
SCRIPT = """
import os
sys.path.append({benchmarks!r})
import accelerator
if __name__ == "__main__":
    raise SystemExit(accelerator.main(sys.argv[1:]))
if "JAX_PLATFORMS" not in os.environ:
    exec({fault!r})
"""
WRONG_VALUES = """
from hsjax import signal
right = signal.peak_normalize
signal.peak_normalize = lambda x: 1.001 * right(x)
signal.repeat_to = lambda x: 1 / 0
from hsjax import transforms
def crash(x):
    import json, time
    while len(json.load(open("out.json"))["results"]) < 3:  # The earlier results are written before the end.
        time.sleep(0.05)
    os._exit(9)
transforms.power_to_db = crash
"""
FORGETS_THE_OPTIMIZER = """
from hsjax.training.runs.store import SeedStore
right = SeedStore.latest_state
def latest_state(self, like):
    found = right(self, like)
    return found and (found[0] | {"optimizer": like["optimizer"]}, found[1])
SeedStore.latest_state = latest_state
"""


def run(folder, fault, *flags):
    script = BLOCK + SCRIPT.format(benchmarks=str(Path(__file__).parents[1] / "benchmarks"), fault=fault)
    (folder / "faulty.py").write_text(script)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    command = [sys.executable, "faulty.py", "--out=out.json", *flags]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 1 and "FAILED: " in result.stdout, result.stderr
    report = json.loads((folder / "out.json").read_text())
    assert report["finished"] and not report["ok"] and report["recordings"] == "simulated"
    return {entry["name"]: entry for entry in report["results"]}


@pytest.mark.slow
def test_a_wrong_result_an_error_and_a_crash_fail_it_and_lose_no_earlier_result(tmp_path):
    results = run(tmp_path, WRONG_VALUES, "--only=peak_normalize,repeat_to,standardize,power_to_db")
    assert [name for name, entry in results.items() if entry["ok"]] == ["standardize"]
    assert results["peak_normalize"]["difference"] == pytest.approx(1e-3, rel=0.01)
    assert "ZeroDivisionError" in results["repeat_to"]["error"] and "status 9" in results["values"]["error"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_that_resumes_inexactly_fails_it(tmp_path):
    (entry,) = run(tmp_path, FORGETS_THE_OPTIMIZER, "--quick", "--only=resume").values()
    assert entry["kind"] == "resume" and entry["difference"] > 0


@pytest.mark.parametrize(
    ("expected", "result", "ok"),
    [
        ([1.0, -np.inf], [1.00001, -np.inf], True),
        ([0.0], [0.0], True),
        ([0.0], [1e-9], False),
        ([1e-9], [2e-9], False),
        ([1.0, 1.0], [1.0, np.nan], False),
        ([1.0, np.nan], [1.0, np.nan], False),
        ([1.0, -np.inf], [1.0, 0.0], False),
        ([1.0, 1.0], [1.0], False),
        ([1j], [-1j], False),
        ([10**6, 2], [10**6, 3], False),
    ],
)
def test_what_counts_as_equal(expected, result, ok):
    large = {"large": np.full(3, 1e9)}  # It must not hide an error in another output.
    entry = verdict(large | {"x": np.array(expected)}, large | {"x": np.array(result)}, 1e-4)
    assert json.loads(json.dumps(entry, allow_nan=False))["ok"] is ok
