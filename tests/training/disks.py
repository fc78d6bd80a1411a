"""A stand-in for a full disk."""

import contextlib
import resource


@contextlib.contextmanager
def full_disk(room):
    """Makes every write fail beyond `room` bytes of a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
