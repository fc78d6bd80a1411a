"""Writing a comparison's files, so that a failure leaves the earlier ones whole."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from hsjax.io.storage import atomic


def write_together(folder: Path, contents: Mapping[str, str | bytes]) -> None:
    """Writes every file under a scratch name, and only then gives each its own. The first gets its name first."""
    with contextlib.ExitStack() as stack:
        for name, content in reversed(list(contents.items())):
            with open(stack.enter_context(atomic(folder / name)), "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
