"""Trains LCACNN. The presets are `experiments/flags/lcacnn_*.flags`; `--help` lists every option."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.LCACNNSystem()))
