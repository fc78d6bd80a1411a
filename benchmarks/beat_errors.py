"""usage: python benchmarks/beat_errors.py --data_dir=CINC_2016 [--parts=ecg,simulation,time] [--out_dir=DIR]

Scores `hsjax.measure` against the ECG of CinC 2016's subset a and against simulated hearts, and times it.
It prints the tables of docs/measuring.md. The time needs an idle machine, and takes any folder of recordings.
"""

import dataclasses
import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import ecg_errors
import numpy as np
import simulation_errors
from measuring import RATE, describe_machine, print_table, recordings, warm_times

import hsjax
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.config import Options, option
from hsjax.io import notices
from hsjax.io.storage import local_path, write_text

PARTS = "ecg", "simulation", "time"


@dataclasses.dataclass(frozen=True)
class ErrorsConfig(Options):
    data_dir: str = option("", "CinC 2016. The simulation needs none.")
    parts: tuple[str, ...] = option(PARTS, "What to measure.")
    folds: tuple[str, ...] = option(("1", "2", "3", "4"), "The folds to score. The method was developed on fold 0.")
    out_dir: str = option("runs/beat_errors", "Folder for a CSV file of each part's errors.")


def time_rows(audio: np.ndarray) -> list[list[str]]:
    def over_all(function: Callable[..., Any]) -> None:
        for x in audio:
            function(x, sample_rate=RATE)

    def processor_time(call: Callable[[], None]) -> float:
        start = time.process_time()
        call()
        return time.process_time() - start

    calls = [functools.partial(over_all, function) for function in (hsjax.analyze, hsjax.measure)]
    calls[1]()
    times = {"Elapsed": warm_times(*calls), "CPU": [processor_time(call) for call in calls]}
    return [[name, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.2f}"] for name, (a, b) in times.items()]


def main() -> int:
    (config,) = flags.parse_flags(__doc__, sys.argv[1:], ErrorsConfig())
    if set(config.parts) - set(PARTS) or (not config.data_dir and config.parts != ("simulation",)):
        raise hsjax.InputError(f"give --data_dir, and --parts from {', '.join(PARTS)}")
    out_dir = local_path(config.out_dir)
    with notices.unlogged():
        if "ecg" in config.parts:
            intervals = ecg_errors.compare(config.data_dir, config.folds)
            write_text(out_dir / "ecg.csv", intervals.to_csv(index=False))
            print_table(*ecg_errors.table(intervals))
        if "simulation" in config.parts:
            errors = simulation_errors.compare()
            write_text(out_dir / "simulation.csv", errors.to_csv(index=False))
            for header, rows in simulation_errors.tables(errors):
                print_table(header, rows)
        if "time" in config.parts:
            print(f"\n{'; '.join(describe_machine())}")
            audio = recordings(config.data_dir, count=64, seconds=10)
            print_table(("64 recordings of 10 s", "`analyze`", "`measure`", "Ratio"), time_rows(audio))
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
