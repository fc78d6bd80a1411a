"""usage: python benchmarks/run.py --data_dir=FOLDER_OF_RECORDINGS [--parts=loops,peers,...]

Prints the tables of docs/performance.md, measured on JAX's first device: a GPU or TPU if there is one.
It stops if hsjax and a peer disagree. Run it on an idle machine.
"""

import dataclasses
import importlib
import multiprocessing
import os
import sys
from collections.abc import Callable
from pathlib import Path

from measuring import MACHINE_HEADER, describe_machine, print_table, recordings

from hsjax import InputError
from hsjax.cli import flags
from hsjax.config import Options, option

# The modules that measure each table, and what their `rows` take.
PARTS = {
    "loops": (["loops"], ["folder"]),
    "peers": (["peers", "torch_steps"], ["audio"]),
    "steps": (["steps"], ["audio"]),
    "analysis": (["latency"], ["audio", "folder"]),
    "growth": (["growth"], ["audio"]),
    "front_ends": (["front_ends"], ["folder"]),
}


@dataclasses.dataclass(frozen=True)
class BenchmarkConfig(Options):
    data_dir: str = option("", "A folder with 64 recordings of 10 s or more, and 2,000 in all for the loops.")
    parts: tuple[str, ...] = option(tuple(PARTS), f"The tables to measure, of {', '.join(PARTS)}.")


def print_machine() -> None:
    print_table(MACHINE_HEADER, [describe_machine()])


def print_part(part: str, inputs: dict[str, object]) -> None:
    names, parameters = PARTS[part]
    modules, arguments = [importlib.import_module(name) for name in names], [inputs[name] for name in parameters]
    print_table(modules[0].HEADER, (row for module in modules for row in module.rows(*arguments)))


def run_apart(function: Callable[..., None], *arguments: object) -> None:
    """In its own process, a table inherits no other's allocator settings, and leaves the accelerator free again."""
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(1)


def main() -> None:
    (config,) = flags.parse_flags(__doc__, sys.argv[1:], BenchmarkConfig())
    if not config.data_dir or set(config.parts) - set(PARTS):
        raise InputError(f"give --data_dir, and --parts from {', '.join(PARTS)}")
    inputs = {"audio": recordings(config.data_dir, count=64, seconds=10), "folder": Path(config.data_dir)}
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs room on the same GPU.
    run_apart(print_machine)
    for part in config.parts:
        run_apart(print_part, part, inputs)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from error
