"""Inputs to logits: a network per file. Networks with dropout take `rngs` when called in training mode."""

from hsjax.models.panet import PANet, PANetConfig

__all__ = ["PANet", "PANetConfig"]
