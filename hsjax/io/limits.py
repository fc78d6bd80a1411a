"""What every decoder refuses, in the same words."""

from pathlib import Path

from hsjax.errors import InputError

MAX_SECONDS = 2 * 3600
RATES = range(100, 768_001)


def check_size(path: Path, rate: float, seconds: float) -> None:
    """Refuses a rate that no recorder has, or too long a recording."""
    if not RATES[0] <= rate + 0.5 < RATES[-1] + 1:
        raise InputError(f"{path}: its rate of {rate:g} Hz is outside {RATES[0]} to {RATES[-1]} Hz")
    if seconds > MAX_SECONDS:
        raise InputError(f"{path}: too long; the limit is {MAX_SECONDS // 3600} hours, so cut it up")


def truncated(path: Path, detail: str) -> InputError:
    """Returns the error for a file that is not whole."""
    return InputError(f"{path}: the file is truncated or damaged ({detail})")
