"""What every command shares: logging, progress, the compilation cache, and errors without tracebacks."""

import io
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import tqdm

from hsjax.errors import InputError

T = TypeVar("T")

_BROKEN_PIPE = 141  # As a shell reports SIGPIPE.
_SECONDS_PER_LINE = 10

_log = logging.getLogger(__name__)


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.tqdm.write(self.format(record), file=sys.stderr)


def run_command(command: Callable[[], int]) -> int:
    """Runs a command and returns its exit status."""
    from hsjax.io.cache.programs import cache_compilations  # It imports JAX, which --version does not need.

    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("hsjax"), _AboveProgressBars()
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Orbax logs a traceback for each error that it also raises.
    try:
        cache_compilations()
        status = command()
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader has had enough, as `head` does. Python would flush once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (InputError, OSError) as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        print("interrupted; the same command resumes a training run", file=sys.stderr)
        return 130


def report(error: Exception) -> None:
    """Prints an error on standard error."""
    print(f"error: {error}", file=sys.stderr)


def for_each(items: Iterable[T], action: Callable[[T], object]) -> int:
    """Acts on every item, reporting bad ones and going on. Returns 1 if there were any."""
    status = 0
    for item in items:
        try:
            action(item)
        except InputError as error:
            report(error)
            status = 1
    return status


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
