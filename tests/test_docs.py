import csv
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

import hsjax
from hsjax import systems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    path.name: blocks
    for path in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[page]), {})


def test_the_readmes_first_commands_end_in_a_report(tmp_path, monkeypatch):
    """The installation is this environment's own, and the compiler has its default settings."""
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    install, *commands = re.search(r"```sh\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1].splitlines()
    assert install == "python3 -m venv .venv && .venv/bin/pip install -e ."
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(sysconfig.get_path("scripts"))
    result = subprocess.run(["sh", "-ec", "\n".join(commands)], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    labels = dict(row[:2] for row in csv.reader((tmp_path / "study/labels.csv").read_text().splitlines()[1:]))
    found = {Path(line.split()[-1]).name: " present " in line for line in result.stdout.splitlines() if ".wav" in line}
    assert sum(found[name] == (label == "murmur") for name, label in labels.items()) >= 0.9 * len(labels)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(name in page for name in labels)


def test_every_subpackage_has_a_reference_page():
    assert {path.stem for path in ROOT.glob("docs/api/*.md")} == {"index", *hsjax._SUBPACKAGES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\((?!http)([^)#]*)(#([^)]*))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_the_manual_lists_exactly_the_flags_of_the_cpu_preset(name):
    section = (ROOT / "docs/systems.md").read_text(encoding="utf-8").split(f"## `{name}`")[1]
    table = section.split("| `cpu` | Flags |")[1].split("\n\n")[0]
    preset = (ROOT / f"experiments/flags/{name}_cpu.flags").read_text(encoding="utf-8")
    assert set(re.findall(r"`(--.*?)`", table)) == set(re.findall(r"^--(?!dataset=).*", preset, re.MULTILINE))
