"""Trains the findings model. The presets are `experiments/flags/findings_*.flags`; see `--help`."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.FindingsSystem()))
