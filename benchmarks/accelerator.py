"""usage: python benchmarks/accelerator.py [--quick] [--out=FILE.json] [--only=NAMES]

Checks that JAX's device computes what a CPU does, and that a stopped run resumes. Then it times the device.
All recordings are simulated, and nothing is downloaded. The exit status is 1 if a result is wrong.
"""

import dataclasses
import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

# hsjax need not be installed, and the tests hold the lists of its public functions and layers.
ROOT = Path(__file__).resolve().parents[1]
sys.path[:] = [str(ROOT), *sys.path, str(ROOT / "tests")]

from accelerator_parts.comparing import Entry, verdict  # noqa: E402
from accelerator_parts.processes import Crashed, apart  # noqa: E402

from hsjax import InputError  # noqa: E402
from hsjax.config import Options, option  # noqa: E402
from hsjax.flags import parse_flags  # noqa: E402
from hsjax.io.storage import write_text  # noqa: E402

# Unoptimised code compiles sooner, and makes the comparison a real one even if the device is a CPU too.
_UNOPTIMIZED = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
_REFERENCE = {"JAX_PLATFORMS": "cpu"} | _UNOPTIMIZED
_SHARED_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # PyTorch needs room on it too.
_DETERMINISTIC = "--xla_gpu_deterministic_ops=true"


@dataclasses.dataclass(frozen=True)
class AcceleratorConfig(Options):
    quick: bool = option(False, "Take only every fourth function and layer, and one system.")
    out: str = option("accelerator.json", "The results. The file is written anew after each one.")
    only: tuple[str, ...] = option((), "Run just these: `values`, `resume`, `timings`, or single results by name.")


def values(config: AcceleratorConfig, report: dict[str, Any]) -> Iterator[Entry]:
    """Compares the device's results with the CPU's as they arrive, and adds the machine to the report."""
    arguments = "values.compute", config.quick, () if "values" in config.only else config.only
    unknown = set(config.only) - {"values", "resume", "timings"}
    with apart(*arguments, environment=_REFERENCE) as on_cpu, apart(*arguments, environment={}) as on_device:
        report["machine"], _ = next(on_device), next(on_cpu)
        print(", ".join(f"{key}: {value}" for key, value in report["machine"].items()), flush=True)
        for (*_, expected, cpu_error), (kind, name, tolerance, result, error) in zip(on_cpu, on_device, strict=True):
            unknown.discard(name)
            if error or cpu_error:
                yield {"kind": kind, "name": name, "ok": False, "error": error or f"on the CPU, {cpu_error}"}
            else:
                yield {"kind": kind, "name": name} | verdict(expected, result, tolerance)
    if unknown:
        raise InputError(f"--only: nothing is named {', '.join(sorted(unknown))}")


def resume(quick: bool) -> Iterator[Entry]:
    """The flag that exact resuming needs would slow the timings, so only this process has it."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} {_DETERMINISTIC}".strip()
    with apart("resuming.check", environment={"XLA_FLAGS": flags} | (_UNOPTIMIZED if quick else {})) as entries:
        yield from entries


def timings(quick: bool) -> Iterator[Entry]:
    with apart("timings.measure", quick, environment=_SHARED_GPU) as entries:
        yield from entries


def entries(config: AcceleratorConfig, report: dict[str, Any]) -> Iterator[Entry]:
    """One part holds the device at a time, as a TPU requires. A part that crashes stops no other."""
    parts = {"values": values(config, report), "resume": resume(config.quick), "timings": timings(config.quick)}
    for name, part in parts.items():
        if name == "values" or name in config.only or not config.only:
            try:
                yield from part
            except Crashed as error:
                yield {"kind": "part", "name": name, "ok": False, "error": str(error)}


def line(entry: Entry) -> str:
    details = {key: value for key, value in entry.items() if key not in ("kind", "name", "ok")}
    text = ", ".join(f"{key} {value:{'.3g' if isinstance(value, float) else ''}}" for key, value in details.items())
    return f"{'ok' if entry['ok'] else 'FAILED':<8}{entry['kind']} {entry['name']}: {text}"


def main(argv: Sequence[str]) -> int:
    (config,) = parse_flags(__doc__, argv, AcceleratorConfig())
    start = time.monotonic()
    results: list[Entry] = []
    report = {"recordings": "simulated", "quick": config.quick, "only": config.only, "finished": False, "ok": False}

    def save(**facts: bool) -> None:
        content = report | facts | {"seconds": round(time.monotonic() - start, 1), "results": results}
        write_text(Path(config.out), json.dumps(content, indent=1, allow_nan=False) + "\n")

    save()
    print("All recordings are simulated.", flush=True)
    for entry in entries(config, report):
        results.append(entry)
        save()
        print(line(entry), flush=True)
    failed = [f"{entry['kind']} {entry['name']}" for entry in results if not entry["ok"]]
    save(finished=True, ok=not failed)
    if report.get("machine", {}).get("platform") == "cpu":
        print("JAX found no accelerator, so all of this ran on the CPU.")
    print(f"FAILED: {', '.join(failed)}." if failed else f"All {len(results)} passed.", f"See {config.out}.")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        raise SystemExit(main(sys.argv[1:]))
    except InputError as error:
        raise SystemExit(f"error: {error}") from error
