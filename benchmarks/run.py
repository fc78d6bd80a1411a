"""usage: python benchmarks/run.py --data_dir=FOLDER_OF_RECORDINGS [--parts=peers,steps,analysis,growth]

Runs hsjax beside each peer, in one process and on the same recordings, and prints the tables of docs/performance.md.
It stops if two outputs disagree. Run it on an idle machine.
"""

import dataclasses
import itertools
import sys

import growth
import latency
import peers
import steps
import torch_panet
from measuring import describe_machine, print_table, recordings

from hsjax import InputError
from hsjax.cli import flags
from hsjax.config import Options, option

PARTS = "peers", "steps", "analysis", "growth"


@dataclasses.dataclass(frozen=True)
class BenchmarkConfig(Options):
    data_dir: str = option("", "A folder with at least 64 recordings of 10 s or more.")
    parts: tuple[str, ...] = option(PARTS, "The tables to measure.")


def main() -> None:
    (config,) = flags.parse_flags(__doc__, sys.argv[1:], BenchmarkConfig())
    if not config.data_dir or set(config.parts) - set(PARTS):
        raise InputError(f"give --data_dir, and --parts from {', '.join(PARTS)}")
    audio = recordings(config.data_dir, count=64, seconds=10)
    print(describe_machine())
    if "peers" in config.parts:
        transforms = (row for case in peers.CASES for row in peers.compare(case, audio))
        print_table(peers.HEADER, itertools.chain(transforms, map(torch_panet.compare, [audio])))
    if "steps" in config.parts:
        rate = steps.matrix_rate()
        print(f"\nMatrix products: {rate / 1e9:.0f} GFLOP/s")
        print_table(steps.HEADER, steps.rows(audio, rate))
    if "analysis" in config.parts:
        print_table(latency.HEADER, latency.rows(audio))
    if "growth" in config.parts:
        print_table(growth.HEADER, growth.rows(audio))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from error
