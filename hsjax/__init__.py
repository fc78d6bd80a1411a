"""Heart sound research in JAX. Subpackages load on first use, so `import hsjax` is instant."""

import importlib
from typing import TYPE_CHECKING, Any

from hsjax.errors import InputError

if TYPE_CHECKING:
    from hsjax.analysis import analyze
    from hsjax.io import load_audio

__version__ = "0.1.0"
__all__ = ["InputError", "analyze", "load_audio"]

_SUBPACKAGES = (
    "signal", "transforms", "nn", "segmentation", "features", "augment", "models", "io", "data", "evaluation",
    "analysis", "training", "systems", "studies",
)  # fmt: skip
_HOMES = {"analyze": "analysis", "load_audio": "io"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"hsjax.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"hsjax.{name}")
    raise AttributeError(f"module 'hsjax' has no attribute {name!r}")
