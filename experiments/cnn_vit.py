"""Trains the GADF CNN-ViT. The presets are `experiments/flags/cnn_vit_*.flags`; `--help` lists every option."""

from hsjax import cli, systems

if __name__ == "__main__":
    raise SystemExit(cli.experiment(systems.CNNViTSystem()))
