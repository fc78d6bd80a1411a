"""A recording to its heart rate, quality, states and murmur, by the model that ships with hsjax."""

from hsjax.analysis.analyzer import Analysis, analyze
from hsjax.analysis.bundle import Bundle

__all__ = ["Analysis", "Bundle", "analyze"]
