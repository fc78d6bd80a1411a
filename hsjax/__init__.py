"""Heart sound research in JAX. Subpackages load on first use, so `import hsjax` is instant."""

import importlib
from typing import TYPE_CHECKING, Any

from hsjax.compat.modules import keep_old_paths
from hsjax.errors import InputError

if TYPE_CHECKING:
    from hsjax.analysis import (
        analyze,
        embed,
        finding_probabilities,
        frame_probabilities,
        measure,
        murmur_probability,
        plot,
    )
    from hsjax.analysis.embedder import Embedder
    from hsjax.data.mapping import map_recordings
    from hsjax.io import load_audio

__version__ = "0.4.0"
__all__ = [
    "Embedder",
    "InputError",
    "analyze",
    "embed",
    "finding_probabilities",
    "frame_probabilities",
    "load_audio",
    "map_recordings",
    "measure",
    "murmur_probability",
    "plot",
]

_SUBPACKAGES = (
    "signal", "transforms", "nn", "segmentation", "features", "augment", "models", "io", "data", "evaluation",
    "analysis", "training", "systems", "studies",
)  # fmt: skip
_HOMES = dict.fromkeys(__all__, "analysis") | {
    "load_audio": "io",
    "Embedder": "analysis.embedder",
    "map_recordings": "data.mapping",
}

keep_old_paths()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"hsjax.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"hsjax.{name}")
    raise AttributeError(f"module 'hsjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBPACKAGES})
