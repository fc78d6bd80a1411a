"""Heart sound research in JAX. Subpackages load on first use, so `import hsjax` is instant."""

import importlib
from typing import TYPE_CHECKING, Any

from hsjax.errors import InputError

if TYPE_CHECKING:
    from hsjax.data import load_audio

__version__ = "0.1.0"
__all__ = ["InputError", "load_audio"]

_SUBPACKAGES = (
    "signal", "transforms", "nn", "segmentation", "features", "models", "data", "evaluation", "training", "systems",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "load_audio":
        return importlib.import_module("hsjax.data").load_audio
    if name in _SUBPACKAGES:
        return importlib.import_module(f"hsjax.{name}")
    raise AttributeError(f"module 'hsjax' has no attribute {name!r}")
