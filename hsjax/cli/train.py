"""usage: hsjax train SYSTEM [--preset=demo|cpu|paper] [--flagfile=FILE] [FLAGS]

Trains and scores a system, and writes a run folder. The same command resumes an interrupted run.
"""

from collections.abc import Sequence
from typing import Any

from hsjax.cli import flags
from hsjax.errors import InputError
from hsjax.systems import SYSTEMS
from hsjax.training import RunConfig, System, run_experiment
from hsjax.training.experiment import workdir_of


def main(argv: Sequence[str]) -> int:
    return train(named_system(__doc__, argv), argv[1:])


def named_system(usage: str, argv: Sequence[str]) -> System:
    """Returns the system that the first argument names."""
    if argv and argv[0] in SYSTEMS:
        return SYSTEMS[argv[0]]
    flags.parse(
        f"{usage}\nSystems: {', '.join(SYSTEMS)}. Name one to see its flags.",
        [a for a in argv if a in ("--help", "-h")],
    )
    raise InputError(f"the first argument must be a system: {', '.join(SYSTEMS)}")


def train(system: System, argv: Sequence[str]) -> int:
    """Applies flags to a system, runs it, and prints its scores."""
    run, system = flags.parse_flags(__doc__, flags.expand_presets(system.name, argv), RunConfig(), system)
    metrics = run_experiment(system, run)
    print(f"{system.name} on {run.data.dataset} data, protocol {run.protocol}: {workdir_of(system, run)}")
    for fold, facts in metrics["training"].items() if run.validation_only else ():
        print(f"fold {fold}: validation score {facts['validation_score']}, loss {facts['validation_loss']}")
    if "pooled" in metrics:
        print(f"{metrics['n']} subjects in folds {', '.join(metrics['folds'])}; 95% intervals in brackets")
        for name in metrics["pooled"]:
            print(f"  {name:<27}{with_interval(metrics, name)}")
        if len(metrics["per_source"]) > 1:
            headline = metrics["headline"]
            parts = (f"{source} {number(scores[headline])}" for source, scores in metrics["per_source"].items())
            print(f"{headline} by source: {', '.join(parts)}; mean {number(metrics['mean_over_sources'][headline])}")
    if "challenge" in metrics:
        print(f"outcome cost {metrics['challenge']['outcome']['cost']:.0f}")
    return 0


def number(value: float | None) -> str:
    """Formats a metric."""
    return "n/a" if value is None else f"{value:.3f}"


def with_interval(summary: dict[str, Any], name: str) -> str:
    """Formats a pooled metric and its interval."""
    low, high = summary["intervals"][name]
    return f"{number(summary['pooled'][name])} [{number(low)}, {number(high)}]"
