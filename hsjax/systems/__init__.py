"""A file per paper: its options, front end, model, optimiser and decision rule."""

from hsjax.systems.panet import PANetSystem
from hsjax.systems.registry import SYSTEMS, load_classifier

__all__ = ["SYSTEMS", "PANetSystem", "load_classifier"]
