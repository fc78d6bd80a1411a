"""usage: hsjax sweep SYSTEM --variants=FILE [--only=NAME,...] [FLAGS of hsjax train]

Trains each variant in a subfolder of --workdir, and writes comparison.md and comparison.csv there.
A line of FILE is a name and the flags that make the variant, such as: no_attention --attention=false
"""

from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.cli.process import report
from hsjax.cli.train import named_system
from hsjax.cli.variants import SweepConfig, parse_variants
from hsjax.config import override
from hsjax.errors import InputError
from hsjax.io.storage import local_path
from hsjax.studies.comparison.sweep import write_comparison
from hsjax.training import RunConfig
from hsjax.training.devices import cluster
from hsjax.training.experiment import run_experiments


def main(argv: Sequence[str]) -> int:
    system = named_system(__doc__, argv)
    common = flags.expand_presets(system.name, argv[1:])
    sweep, base_run, base_system = flags.parse_flags(__doc__, common, SweepConfig(), RunConfig(), system)
    workdir = local_path(base_run.workdir or f"runs/{Path(sweep.variants).stem}_sweep")
    configs = {
        name: (variant, override(run, {"workdir": str(workdir / name)}))
        for name, (variant, run) in parse_variants(sweep, base_system, base_run).items()
    }

    results = {}
    for name, result in run_experiments(configs).items():
        if isinstance(result, InputError):
            report(InputError(f"variant {name}: {result}"))
        else:
            results[name] = result
    if results and cluster.is_writer():
        print(write_comparison(workdir, results), end="")
    return int(len(results) < len(configs))
