"""What the commands' flags have in common."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hsjax.config import Options, option
from hsjax.flags import parse, parse_flags
from hsjax.presets import preset_file, preset_flag

if TYPE_CHECKING:
    from hsjax.data import Recording

__all__ = ["ChannelConfig", "RateConfig", "expand_presets", "names_in", "parse", "parse_flags", "preset_file"]


@dataclasses.dataclass(frozen=True)
class ChannelConfig(Options):
    """The option of every command that reads recordings."""

    channel: str = option(
        "", "The channel to read, by name or by number from 1, or `mean`. Empty takes the one with the clearest heart."
    )

    def load(self, path: Path, **options: Any) -> "Recording":
        """Reads a file with the options of `load_recording`."""
        from hsjax.analysis.screening.channel_choice import (
            or_clearest,  # Most commands read no recording, and need no model.
        )
        from hsjax.data.checks import load_recording

        return load_recording(path, channel=or_clearest(self.channel), **options)


@dataclasses.dataclass(frozen=True)
class RateConfig(ChannelConfig):
    """The options of every command that reads recordings by name."""

    sample_rate: int = option(0, "In Hz, for .npy, .mat and text files that state no rate of their own.", low=0)

    def load(self, path: Path, **options: Any) -> "Recording":
        return super().load(path, file_rate=self.sample_rate, **options)


def expand_presets(system: str, argv: Sequence[str]) -> list[str]:
    """Replaces `--preset=NAME` by the system's flag file, and moves it first so that other flags override it."""
    arguments, files, rest = iter(argv), [], []
    for argument in arguments:
        flag, _, name = argument.partition("=")
        if flag == "--preset":
            files.append(preset_flag(system, name or next(arguments, "")))
        else:
            rest.append(argument)
    return files + rest


def names_in(argv: Sequence[str]) -> set[str]:
    """Returns the names of the flags that were typed, without those in a flag file."""
    return {argument.lstrip("-").partition("=")[0] for argument in argv if argument.startswith("-")}
