"""Each command's --help shows every flag that it takes."""

import re

import pytest

from hsjax import cli, flags
from hsjax.cli.app import _COMMANDS
from hsjax.config import walk


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_shows_every_flag(command, monkeypatch, capsys):
    declared = set()

    def recording_walk(config):
        declared.update(field.name for field, _ in walk(config) if field.metadata.get("listed", True))
        return walk(config)

    monkeypatch.setattr(flags, "walk", recording_walk)
    with pytest.raises(SystemExit, match="0"):
        cli.main([command, *["panet"] * (command in ("train", "sweep", "tune")), "--help"])
    shown = set(re.findall(r"^ *--(?:\[no\])?(\w+):", capsys.readouterr().out, re.MULTILINE))
    assert shown == declared != set()
