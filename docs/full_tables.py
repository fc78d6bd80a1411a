"""A MkDocs hook: the built manual also holds the pages of `results/`, to which `docs/` links."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_LINKED = (
    "results/README.md",
    "results/findings_circor2022_cv/README.md",
    "results/findings_circor2022_cv/stress.csv",
    "results/findings_teaching/recordings.csv",
    "results/murmur_circor2022_cv/README.md",
)


def on_files(files: Files, *, config: Any) -> Files:
    for name in _LINKED:
        text = (_ROOT / name).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text.replace("../docs/", "../")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../results/", "](results/")
