"""usage: hsjax train SYSTEM [--preset=NAME] [--flagfile=FILE] [FLAGS]

Trains and scores a system, and writes a run folder. The same command resumes an interrupted run.
"""

from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.cli.scores import print_scores
from hsjax.errors import InputError
from hsjax.systems import SYSTEMS
from hsjax.systems.registry import find_system
from hsjax.training import RunConfig, System, run_experiment
from hsjax.training.runs.plan import workdir_of
from hsjax.training.splits.protocols import FINAL


def main(argv: Sequence[str]) -> int:
    return train(named_system(__doc__, argv), argv[1:])


def named_system(usage: str, argv: Sequence[str]) -> System:
    """Returns the system that the first argument names."""
    if argv and (argv[0] in SYSTEMS or (":" in argv[0] and not argv[0].startswith("-"))):
        return find_system(argv[0])
    flags.parse(
        f"{usage}\nSystems: {', '.join(SYSTEMS)}, or your own as module:Class. Name one to see its flags.",
        [a for a in argv if a in ("--help", "-h")],
    )
    raise InputError(f"the first argument must be a system: {', '.join(SYSTEMS)}, or your own as module:Class")


def train(system: System, argv: Sequence[str]) -> int:
    """Applies flags to a system, runs it, and prints its scores."""
    run, system = flags.parse_flags(__doc__, flags.expand_presets(system.name, argv), RunConfig(), system)
    metrics = run_experiment(system, run)
    print(f"{system.name} on {run.data.dataset} data, protocol {run.protocol}: {workdir_of(system, run)}")
    for fold, facts in metrics["training"].items() if run.validation_only else ():
        print(f"fold {fold}: validation score {facts.get('validation_score')}, loss {facts['validation_loss']}")
    if "pooled" in metrics or (metrics.get("tasks") == [] and not run.validation_only):
        print_scores(metrics)
    if run.protocol == "final" and FINAL in metrics["training"]:
        print("The scores are cross-validated. hsjax predict and evaluate use the final model, of all five folds.")
    return 0
