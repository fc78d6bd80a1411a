"""Trains the baseline. The presets are `experiments/flags/baseline_*.flags`; `--help` lists every option."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.BaselineSystem()))
