"""Trains the probe. The presets are `experiments/flags/probe_*.flags`; `--help` lists every option."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.ProbeSystem()))
