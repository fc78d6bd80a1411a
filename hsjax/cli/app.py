"""The `hsjax` command. A subcommand is a module with a `main(argv)`, imported only when it is called."""

import difflib
import gc
import importlib
import sys
from collections.abc import Callable, Sequence

import hsjax
from hsjax.cli.process import run_command

_JOBS = {
    "Analyse recordings, with no training": {
        "analyze": "Print the heart rate, quality and any murmur of audio files.",
        "measure": "Print the timing, loudness and pitch of each beat.",
        "segment": "Mark S1, systole, S2 and diastole in audio files.",
        "features": "Print the 497 features of audio files.",
        "embed": "Print the murmur model's embedding of audio files.",
    },
    "Prepare data": {
        "simulate": "Write a small labelled study of simulated recordings.",
        "audit": "Check a labelled data set before training on it.",
    },
    "Train": {
        "train": "Train and score a system.",
        "sweep": "Train a list of variants and compare them.",
        "tune": "Choose each fold's variant on validation data, and score those choices.",
        "fit_segmenter": "Fit and score the segmenter on labelled data.",
    },
    "Use a trained run": {
        "predict": "Predict each task of a trained run for audio files.",
        "challenge": "Write PhysioNet Challenge 2022 outputs for a folder of patients.",
        "explain": "Plot the frequencies and cardiac phases that a run's prediction depends on.",
    },
    "Score and compare runs": {
        "compare": "Compare runs on the same subjects, with paired tests and figures.",
        "evaluate": "Score a trained run, or the shipped model, on other labelled data.",
        "noise": "Score a trained run under band-limited noise.",
        "stress": "Score the murmur model under buzz, silence, clipping, odd rhythms and other sounds.",
        "unmatched": "Score a trained run on the recordings that have no copy in its training data.",
    },
}
_COMMANDS = [command for commands in _JOBS.values() for command in commands]
_UNLISTED = {"attention": "explain"}  # An old command, and the module that has a function of its name.


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    name, *rest = (sys.argv[1:] if argv is None else argv) or [""]
    if name in _COMMANDS or name in _UNLISTED:
        if argv is None:
            return _run_as_process(name, rest)
        return run_command(lambda: _load(name)(rest))
    if name == "--version":
        print(hsjax.__version__)
        return 0
    asked = name in ("--help", "-h")
    lines = ["usage: hsjax COMMAND [--help] ..."]
    for job, commands in _JOBS.items():
        lines += ["", f"{job}:", *(f"  {command:<15}{text}" for command, text in commands.items())]
    if name and not asked:
        guess = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(name, _COMMANDS, n=1))
        lines.insert(0, f"error: there is no command {name!r}{guess}")
    print(*lines, sep="\n", file=sys.stdout if asked else sys.stderr)
    return 0 if asked else 1


def _load(name: str) -> Callable[[Sequence[str]], int]:
    module = importlib.import_module(f"hsjax.cli.{_UNLISTED.get(name, name)}")
    return getattr(module, name if name in _UNLISTED else "main")


def _run_as_process(name: str, arguments: list[str]) -> int:
    """Runs a command with process-wide settings that shorten its start, and would not suit a Python caller."""

    def command() -> int:
        from hsjax.io.cache.programs import keep_traces  # It imports JAX, which --version does not need.

        keep_traces()
        run = _load(name)
        gc.freeze()
        gc.enable()
        return run(arguments)

    gc.disable()  # Imports leave little garbage, and searching for it takes a fifth of their time.
    return run_command(command)


def experiment(system: "hsjax.training.System") -> int:
    """Trains `system` with the command line's flags. It is the body of an experiment script."""
    return run_command(lambda: importlib.import_module("hsjax.cli.train").train(system, sys.argv[1:]))
