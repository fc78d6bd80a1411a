"""usage: hsjax tune SYSTEM --variants=FILE [--only=NAME,...] [--trial_flags=FLAGS] [FLAGS of hsjax train]

Chooses a variant for each fold by validation AUROC, and scores only that one on the fold's held-out records.
Writes trials.csv, metrics.json and each task's predictions in --workdir. FILE is as for hsjax sweep.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from hsjax import __version__
from hsjax.cli import flags
from hsjax.cli.scores import print_scores
from hsjax.cli.sweep import SweepConfig, parse_variants
from hsjax.cli.train import named_system
from hsjax.compat.stored_runs import trial_flags_overrode_the_user
from hsjax.config import option
from hsjax.errors import InputError
from hsjax.evaluation.score_files import write_scores
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import local_path, write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import write_json
from hsjax.studies.comparison.sweep import split_flags
from hsjax.studies.comparison.tuning import Trial, tune
from hsjax.training import RunConfig
from hsjax.training.devices import cluster
from hsjax.training.runs.plan import load_data
from hsjax.training.runs.report import score_by
from hsjax.training.runs.store import RunStore

_TRIAL_DEFAULTS = {"seeds": "1", "validation_fraction": "0.2"}


@dataclasses.dataclass(frozen=True)
class TuneConfig(SweepConfig):
    trial_flags: str = option(
        " ".join(f"--{name}={value}" for name, value in _TRIAL_DEFAULTS.items()),
        "Flags for the trials alone. The default ones give way to those that you type, but not to a preset's. "
        "If empty, the winning trial is scored, and is not trained again.",
    )


def main(argv: Sequence[str]) -> int:
    system = named_system(__doc__, argv)
    common = flags.expand_presets(system.name, argv[1:])
    config, run, system = flags.parse_flags(__doc__, common, TuneConfig(), RunConfig(), system)
    variants = parse_variants(config, system, run)
    if any(own.repeats > 1 or own.protocol == "final" for _, own in variants.values()):
        raise InputError(
            "hsjax tune takes neither --repeats nor --protocol=final; give those to hsjax train afterwards"
        )
    name, (_, first) = next(iter(variants.items()))
    workdir = local_path(run.workdir or f"runs/{Path(config.variants).stem}_{first.protocol}_tuned")
    cluster.join(run.cluster)
    with cluster.sharing_reads():
        typed, begun = flags.names_in(argv), RunStore(workdir / "trials" / name).description()
    try:
        if config.trial_flags == TuneConfig().trial_flags and not (
            "trial_flags" in typed or trial_flags_overrode_the_user(begun)
        ):
            defaults = [f"--{flag}={value}" for flag, value in _TRIAL_DEFAULTS.items() if flag not in typed]
            trials = parse_variants(config, system, run, defaults=defaults)
        else:
            trials = parse_variants(config, system, run, split_flags(config.trial_flags))
    except InputError as error:
        raise InputError(f"--trial_flags: {error}") from error
    with cluster.together():
        dataset = load_data(first.data, workdir / "trials" / name)
    result = tune(variants, trials, workdir, dataset)
    if cluster.is_writer():
        rows = [[*dataclasses.astuple(t), int(result.chosen[t.fold] == t.variant)] for t in result.trials]
        header = [*(field.name for field in dataclasses.fields(Trial)), "chosen"]
        write_text(workdir / "trials.csv", format_csv([header, *rows]))
        print(f"{system.name} on {first.data.dataset} data, protocol {first.protocol}: {workdir}")
        print(*(f"fold {fold} chose {name}" for fold, name in result.chosen.items()), sep="\n")
        facts = {"system": system.name, "dataset": first.data.dataset, "protocol": first.protocol}
        warnings = [w for name in variants for w in RunStore(workdir / "trials" / name).metrics()["warnings"]]
        known = {"hsjax_version": __version__, "score_by": score_by(dataset), "warnings": list(dict.fromkeys(warnings))}
        scores = write_scores(workdir, [result.predictions, *result.other_predictions], subjects=Subjects.of(dataset))
        metrics = {**facts, **known, "chosen": result.chosen, "folds": sorted(result.chosen), **scores}
        write_json(workdir / "metrics.json", metrics)
        print_scores(metrics)
    return 0
