"""Trains the model of covariates alone. The presets are `experiments/flags/covariates_*.flags`."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.CovariatesSystem()))
