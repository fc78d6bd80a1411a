"""usage: hsjax sweep SYSTEM --variants=FILE [--only=NAME,...] [--metric=auroc] [FLAGS of hsjax train]

Trains each variant in a subfolder of --workdir, and writes comparison.md and comparison.csv there.
A line of FILE is a name and the flags that make the variant, such as: no_attention --attention=false
Variants that differ in --training_share also give a learning curve.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.cli.process import report
from hsjax.cli.train import named_system
from hsjax.config import Options, option, override
from hsjax.errors import InputError
from hsjax.io.storage import local_path
from hsjax.studies.comparison.sweep import read_variants, require_metric, write_comparison
from hsjax.training import RunConfig, System
from hsjax.training.devices import cluster
from hsjax.training.experiment import run_experiments


@dataclasses.dataclass(frozen=True)
class SweepConfig(Options):
    variants: str = option("", "A file of variants, or the name of one in experiments/flags/.")
    only: tuple[str, ...] = option((), "The variants to run. Empty means all.")


@dataclasses.dataclass(frozen=True)
class ComparedSweepConfig(SweepConfig):
    metric: str = option("", "The metric to test, such as auroc. Empty means each task's headline metric.")


def main(argv: Sequence[str]) -> int:
    system = named_system(__doc__, argv)
    common = flags.expand_presets(system.name, argv[1:])
    sweep, base_run, base_system = flags.parse_flags(__doc__, common, ComparedSweepConfig(), RunConfig(), system)
    require_metric(sweep.metric)
    workdir = local_path(base_run.workdir or f"runs/{Path(sweep.variants).stem}_sweep")
    configs = {
        name: (variant, override(run, {"workdir": str(workdir / name)}))
        for name, (variant, run) in parse_variants(sweep, base_system, base_run).items()
    }

    finished = []
    for name, result in run_experiments(configs).items():
        if isinstance(result, InputError):
            report(InputError(f"variant {name}: {result}"))
        else:
            finished.append(name)
    if finished and cluster.is_writer():
        print(write_comparison(workdir, finished, sweep.metric), end="")
    return int(len(finished) < len(configs))


def parse_variants(
    sweep: SweepConfig, system: System, run: RunConfig, further: Sequence[str] = (), defaults: Sequence[str] = ()
) -> dict[str, tuple[System, RunConfig]]:
    """Returns each variant's system and run, after applying `defaults`, its flags and `further` in turn."""
    if not sweep.variants or run.validation_only:
        raise InputError("give --variants=FILE and other flags, but not --validation_only; see --help")
    path = Path(sweep.variants)
    if not path.exists() and flags.preset_file(sweep.variants).exists():
        path = flags.preset_file(sweep.variants)
    variants = read_variants(path)
    if unknown := set(sweep.only) - set(variants):
        raise InputError(f"{path}: has no variant named {', '.join(sorted(unknown))}")
    configs = {}
    for name in sweep.only or variants:
        try:
            variant_run, variant_system = flags.parse_flags("", [*defaults, *variants[name], *further], run, system)
        except InputError as error:
            raise InputError(f"{path}, variant {name}: {error}") from error
        configs[name] = variant_system, variant_run
    return configs
