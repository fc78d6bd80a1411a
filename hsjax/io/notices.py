"""Warnings about one recording. They are logged, and kept for whoever is working on it."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_log = logging.getLogger(__name__)
_kept: contextvars.ContextVar[list[str]] = contextvars.ContextVar("kept")


def warn(name: object, message: str) -> None:
    """Logs a message under the recording's name."""
    _log.warning("%s: %s", name, message)
    _kept.get([]).append(message)


@contextlib.contextmanager
def keeping() -> Iterator[list[str]]:
    """Yields a list that gains the messages of this thread."""
    token = _kept.set([])
    try:
        yield _kept.get()
    finally:
        _kept.reset(token)
