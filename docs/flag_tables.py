"""A MkDocs hook that fills the pages of commands and presets from `--help` and the flag files."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

from hsjax import cli, systems

_FLAG_FILES = Path(__file__).parents[1] / "experiments" / "flags"


def on_page_markdown(markdown: str, **_: Any) -> str:
    for mark, write in ("<!-- commands -->", _commands), ("<!-- presets -->", _presets):
        if mark in markdown:
            markdown = markdown.replace(mark, write())
    return markdown


def _help(*command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        cli.main([*command, "--help"])
    return printed.getvalue()


def _describe(*command: str) -> tuple[str, list[str]]:
    """Returns a command's usage, and a table row for each of its flags."""
    usage, *flags = re.split(r"^ {0,2}(?=--\S+: )", _help(*command), flags=re.MULTILINE)
    rows = []
    for flag in flags:
        name, _, text = " ".join(flag.split()).partition(": ")
        meaning, _, default = text.rpartition(" (default: '")
        meaning = re.sub(r"^<(.*?)>: (.*)", lambda m: f"{m[2]} One of `{m[1].replace('|', '`, `')}`.", meaning)
        default = default.partition("')")[0]
        rows.append(f"| `{name}` | {f'`{default}`' if default else ''} | {meaning.replace('<', '&lt;')} |")
    return usage.strip(), rows


def _table(rows: list[str]) -> str:
    return "\n".join(["| Flag | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""


def _commands() -> str:
    by_system = {name: _describe("train", name)[1] for name in systems.SYSTEMS}
    shared = [row for row in by_system["panet"] if all(row in rows for rows in by_system.values())]
    parts = []
    for job, commands in re.findall(r"^(\S.*):\n((?:  .*\n)+)", _help(), re.MULTILINE):
        parts.append(f"## {job}")
        for name in re.findall(r"^  (\S+)", commands, re.MULTILINE):
            trains = name in ("train", "sweep", "tune")
            usage, rows = _describe(name, *["panet"] * trains)
            rows = shared if name == "train" else [row for row in rows if not trains or row not in by_system["panet"]]
            parts += [f"### hsjax {name}", f"```text\n{usage}\n```", _table(rows)]
    parts.append("## Each system's own flags")
    for name, rows in by_system.items():
        parts += [f"### {name}", _table([row for row in rows if row not in shared])]
    return "\n\n".join(parts)


def _presets() -> str:
    parts = []
    for name in systems.SYSTEMS:
        parts.append(f"## {name}")
        for path in sorted(_FLAG_FILES.glob(f"{name}_*.flags")):
            preset = path.stem.removeprefix(f"{name}_")
            parts += [f"### `--preset={preset}`", f"```ini\n{path.read_text(encoding='utf-8')}```"]
    return "\n\n".join(parts)
