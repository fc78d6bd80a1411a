"""absl flags, derived from configs."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from absl import flags

from hsjax.config import Options, flatten, option, override, walk
from hsjax.errors import InputError


@dataclasses.dataclass(frozen=True)
class RateConfig(Options):
    """The option of every command that reads recordings by name."""

    sample_rate: int = option(0, "In Hz, for .npy, .mat and text files that state no rate of their own.", low=0)


def parse(usage: str, argv: Sequence[str], *configs: Options) -> tuple[list[str], list[Any]]:
    """Returns the positional arguments, and each config with the flags applied. `--help` prints and exits."""
    values = flags.FlagValues()
    for config in configs:
        for field, default in walk(config):
            common: dict[str, Any] = {"name": field.name, "help": field.metadata["help"], "flag_values": values}
            if get_origin(field.type) is Literal:
                flags.DEFINE_enum(default=default, enum_values=get_args(field.type), **common)
            elif get_origin(field.type) is tuple:
                flags.DEFINE_list(default=[str(item) for item in default], **common)
            else:
                _DEFINERS[field.type](default=default, **common)
    if {"--help", "--helpfull", "--helpshort", "-h"} & set(argv):
        print(usage.strip(), *values.get_help(include_special_flags=False).splitlines()[2:], sep="\n")
        raise SystemExit(0)
    try:
        _, *positional = values(["hsjax", *argv])
    except (flags.Error, UnicodeError) as error:
        raise InputError(f"{error}; see --help") from error
    given = {}
    for config in configs:
        for field, _ in walk(config):
            value = values[field.name].value
            try:
                given[field.name] = list(map(get_args(field.type)[0], value)) if isinstance(value, list) else value
            except ValueError as error:
                raise InputError(f"--{field.name}: {error}") from error
    return positional, [override(config, {name: given[name] for name in flatten(config)}) for config in configs]


def parse_flags(usage: str, argv: Sequence[str], *configs: Options) -> list[Any]:
    """As `parse`, for a command without positional arguments."""
    positional, parsed = parse(usage, argv, *configs)
    if positional:
        raise InputError(f"unexpected argument {positional[0]!r}; see --help")
    return parsed


def preset_file(name: str) -> Path:
    """Finds a file of `experiments/flags/`: in a checkout, or where a wheel has put it."""
    packaged, checkout = Path(__file__).parent / "presets", Path(__file__).parents[2] / "experiments" / "flags"
    return (packaged if packaged.is_dir() else checkout) / name


def expand_presets(system: str, argv: Sequence[str]) -> list[str]:
    """Replaces `--preset=NAME` by the system's flag file, and moves it first so that other flags override it."""
    arguments, files, rest = iter(argv), [], []
    for argument in arguments:
        flag, _, name = argument.partition("=")
        if flag != "--preset":
            rest.append(argument)
            continue
        path = preset_file(f"{system}_{name or next(arguments, '')}.flags")
        if not path.is_file():
            known = sorted(p.stem.removeprefix(f"{system}_") for p in path.parent.glob(f"{system}_*.flags"))
            raise InputError(f"{path.stem} is not a preset; {system} has {', '.join(known) or 'none'}")
        files.append(f"--flagfile={path}")
    return files + rest


_DEFINERS: dict[Any, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
}
