"""Progress on standard error, whether or not that is a terminal."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import tqdm

T = TypeVar("T")

_SECONDS_PER_LINE = 10

_log = logging.getLogger(__name__)


def show_progress(results: Iterable[T], *, n_files: int, name: str) -> Iterator[T]:
    """Counts the files as their results arrive: in a bar on a terminal, and otherwise in a line every ten seconds."""
    if sys.stderr.isatty() or n_files == 1:
        yield from tqdm.tqdm(results, desc=name, total=n_files, unit="file", disable=None)
        return
    _log.info("%s: 0 of %d files", name, n_files)
    start = said_at = time.monotonic()
    for done, result in enumerate(results, start=1):
        yield result
        if (now := time.monotonic()) - said_at >= _SECONDS_PER_LINE or done == n_files:
            _log.info("%s: %d of %d files, in %.0f s", name, done, n_files, now - start)
            said_at = now
