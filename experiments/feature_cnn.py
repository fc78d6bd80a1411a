"""Trains the 497-feature CNN. The presets are `experiments/flags/feature_cnn_*.flags`; `--help` lists every option."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.FeatureCNNSystem()))
