"""absl flags, derived from configs."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

from absl import flags

from hsjax.config import Options, flatten, override, walk
from hsjax.errors import InputError


def parse(usage: str, argv: Sequence[str], *configs: Options) -> tuple[list[str], list[Any]]:
    """Returns the positional arguments, and each config with the flags applied. `--help` prints and exits."""
    values, listed = flags.FlagValues(), flags.FlagValues()
    for config in configs:
        for field, default in walk(config):
            if field.name in values:
                raise InputError(f"two options are named {field.name}; rename one")
            common: dict[str, Any] = {"name": field.name, "help": field.metadata.get("help", ""), "flag_values": values}
            if get_origin(field.type) is Literal:
                flags.DEFINE_enum(default=default, enum_values=get_args(field.type), **common)
            elif get_origin(field.type) is tuple:
                flags.DEFINE_list(default=[str(item) for item in default], **common)
            elif field.type in _DEFINERS:
                _DEFINERS[field.type](default=default, **common)
            else:
                raise InputError(f"the option {field.name} must be a bool, int, float, str, Literal or tuple")
            if field.metadata.get("listed", True):
                listed[field.name] = values[field.name]
    if {"--help", "--helpfull", "--helpshort", "-h"} & set(argv):
        lines = listed.get_help(include_special_flags=False).splitlines()
        # Some versions of absl put the name of a module first.
        print(usage.strip(), *itertools.dropwhile(lambda line: not line.lstrip().startswith("--"), lines), sep="\n")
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
    """Returns each config with the flags applied, and refuses positional arguments."""
    positional, parsed = parse(usage, argv, *configs)
    if positional:
        raise InputError(f"unexpected argument {positional[0]!r}; see --help")
    return parsed


_DEFINERS: dict[Any, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
}
