"""Public names that have left the package where a release had them."""

import importlib
from collections.abc import Callable
from typing import Any

# By former package, each name's present one. It is imported only when a user asks for the name.
_MOVED = {
    "hsjax.training": dict.fromkeys(("cutout", "frequency_feature_mask", "mixup", "spec_augment"), "hsjax.augment")
    | {"noise_study": "hsjax.studies"},
    "hsjax.data.records": {"Dataset": "hsjax.data"},  # The pickles of 0.1 and 0.2 look for it there.
}


def keep_moved_names(package: str, public: list[str] | None = None) -> Callable[[str], Any]:
    """Adds the names that have left a package to any `__all__` of it, and returns a `__getattr__` that finds them."""
    if public is not None:
        public += _MOVED[package]

    def find(name: str) -> Any:
        if name not in _MOVED[package]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_MOVED[package][name]), name)

    return find
