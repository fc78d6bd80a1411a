"""usage: python benchmarks/run.py --data_dir=FOLDER_OF_RECORDINGS [--parts=peers,steps,analysis,growth]
                                [--baseline=CHECKOUT]

Runs hsjax beside each peer, in one process and on the same recordings, and prints the tables of docs/performance.md.
It stops if two outputs disagree. Run it on an idle machine.
With --baseline it also times whole runs, on the data sets that lie beside --data_dir under their own names.
"""

import dataclasses
import itertools
import sys
from pathlib import Path

import growth
import latency
import peers
import runs
import steps
import torch_steps
from measuring import describe_machine, print_table, recordings

from hsjax import InputError
from hsjax.cli import flags
from hsjax.config import Options, option

PARTS = "peers", "steps", "analysis", "growth"


@dataclasses.dataclass(frozen=True)
class BenchmarkConfig(Options):
    data_dir: str = option("", "A folder with at least 64 recordings of 10 s or more.")
    parts: tuple[str, ...] = option(PARTS, "The tables to measure.")
    baseline: str = option("", "Another checkout of hsjax, to time whole runs against.")
    run_systems: tuple[str, ...] = option(steps.NETWORKS, "The systems whose whole runs are timed.")


def main() -> None:
    (config,) = flags.parse_flags(__doc__, sys.argv[1:], BenchmarkConfig())
    if not config.data_dir or set(config.parts) - set(PARTS):
        raise InputError(f"give --data_dir, and --parts from {', '.join(PARTS)}")
    audio = recordings(config.data_dir, count=64, seconds=10)
    print(describe_machine())
    if "peers" in config.parts:
        transforms = (row for case in peers.CASES for row in peers.compare(case, audio))
        print_table(peers.HEADER, itertools.chain(transforms, torch_steps.rows(audio)))
    if "steps" in config.parts:
        rate = steps.matrix_rate()
        print(f"\nMatrix products: {rate / 1e9:.0f} GFLOP/s")
        print_table(steps.HEADER, steps.rows(audio, rate))
    if "analysis" in config.parts:
        print_table(latency.HEADER, latency.rows(audio, Path(config.data_dir)))
    if "growth" in config.parts:
        print_table(growth.HEADER, growth.rows(audio))
    if config.baseline:
        data_root, baseline = Path(config.data_dir).absolute().parent, Path(config.baseline).absolute()
        print_table(runs.HEADER, runs.rows(data_root, baseline, config.run_systems))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from error
