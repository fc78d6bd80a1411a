"""The flags of the commands that train a list of variants."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.studies.comparison.sweep import read_variants
from hsjax.training import RunConfig, System


@dataclasses.dataclass(frozen=True)
class SweepConfig(Options):
    variants: str = option("", "A file of variants, or the name of one in experiments/flags/.")
    only: tuple[str, ...] = option((), "The variants to run. Empty means all.")


def parse_variants(
    sweep: SweepConfig, system: System, run: RunConfig, further: Sequence[str] = (), defaults: Sequence[str] = ()
) -> dict[str, tuple[System, RunConfig]]:
    """Applies `defaults`, each variant's flags and `further` in turn. A mistake in any shows before one trains."""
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
            own_run, own_system = flags.parse_flags("", [*defaults, *variants[name], *further], run, system)
        except InputError as error:
            raise InputError(f"{path}, variant {name}: {error}") from error
        configs[name] = own_system, own_run
    return configs
