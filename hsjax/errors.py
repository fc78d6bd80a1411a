"""The one exception type for bad input, and its case of a package that is not installed."""

import importlib
from typing import Any


class InputError(ValueError):
    """A file, an array or an option cannot be used. The message names it and the cause."""


class MissingPackage(InputError, ImportError):
    """What was asked for needs a package that cannot be imported."""


_PACKAGES = {"python_calamine": "python-calamine", "tensorflow_datasets": "tensorflow-datasets"}


def require(module: str, purpose: str) -> Any:
    """Imports a module where it is used, so that everything else works without it. `purpose` opens the message."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES.get(module, module)
        raise MissingPackage(f"{purpose} needs {package}; run `pip install {package}` ({error})") from error
