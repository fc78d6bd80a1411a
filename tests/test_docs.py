import csv
import io
import json
import os
import re
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hsjax
from hsjax import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    path.name: blocks
    for path in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", [page for page in EXAMPLES if page not in ("study.md", "adding_a_system.md")])
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[page]), {})


def run_commands(page, folder):
    """Runs a page's shell blocks with the installed command, and returns what they print."""
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL))
    environment = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    result = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.newest_python
def test_the_guide_goes_from_a_sheet_to_a_validated_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_commands("study.md", tmp_path)
    exec("\n".join(EXAMPLES["study.md"]), names := {})
    shown = re.findall(r"pictures/study_(.*?\.svg)", (ROOT / "docs/study.md").read_text(encoding="utf-8"))
    assert shown and all((tmp_path / "comparison" / name).exists() for name in shown)
    metrics = json.loads((tmp_path / "runs/probe/metrics.json").read_text())
    assert metrics["n"] == 40 and metrics["pooled"]["auroc"] > 0.9 and metrics["heart_rate"]["pooled"]["r2"] > 0.7
    no_sound, frozen, refitted = (
        json.loads((tmp_path / "runs" / name / "metrics.json").read_text())
        for name in ("no_sound", "site2/frozen", "site2")
    )
    assert metrics["fold_seeds"] == [0, 1, 2] and no_sound["pooled"]["auroc"] < 0.8 < frozen["pooled"]["auroc"]
    assert refitted["n"] == 20 and refitted["pooled"]["sensitivity"] >= frozen["pooled"]["sensitivity"]
    by_command = pd.read_csv("runs/probe/predictions.csv").set_index("id")["p_systolic"]
    in_python = names["run"].predictions().set_index("id")["p_systolic"]
    np.testing.assert_allclose(in_python[by_command.index], by_command, atol=1e-3)
    new = pd.read_csv("predictions.csv").merge(pd.read_csv("new/labels.csv"))
    assert len(new) == 8 and list(new["prediction"] == "systolic") == list(new["Systolic"] == 1)
    assert (new["heart_rate_prediction"] - new["Heart_rate"]).abs().max() < 15


@pytest.mark.slow
def test_a_users_own_system_trains_predicts_sweeps_and_evaluates_by_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores the path afterwards.
    (tmp_path / "focal.py").write_text(EXAMPLES["adding_a_system.md"][0])
    printed = run_commands("adding_a_system.md", tmp_path)
    rows = pd.read_csv(io.StringIO(printed[printed.index("file,prediction") :])).set_index("file")["prediction"]
    assert (
        np.mean([rows[f"study/{row.file}"] == row.label for row in pd.read_csv("study/labels.csv").itertuples()]) > 0.8
    )

    assert cli.main(["predict", "--checkpoint=runs/focal", "study/"]) == 1 and "focal" not in sys.modules
    assert "--system=focal:Focal" in capsys.readouterr().err
    assert cli.main(["evaluate", "--checkpoint=runs/focal", "--system=focal:Focal", "--simulated_subjects=24"]) == 0
    (tmp_path / "list").write_text("plain --gamma=0\nfocal --gamma=3\n")
    assert cli.main(["sweep", "focal:Focal", "--variants=list", "--folds=0", "--epochs=1", "--workdir=swept"]) == 0
    plain, focal = (pd.read_csv(f"swept/{name}/history.csv")["train_loss"][0] for name in ("plain", "focal"))
    assert focal < 0.9 * plain


@pytest.mark.slow
def test_the_readmes_first_commands_end_in_a_report(tmp_path, monkeypatch):
    """The installation is this environment's own, and the compiler has its default settings."""
    for name in [name for name in os.environ if name.startswith(("JAX_", "XLA_"))]:
        monkeypatch.delenv(name)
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


@pytest.mark.parametrize("page", PAGES + sorted(ROOT.glob("results/**/*.md")), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\((?!http)([^)#]*)(#([^)]*))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_generated_pages_list_every_command_flag_and_preset():
    fill = runpy.run_path(str(ROOT / "docs/flag_tables.py"))["on_page_markdown"]
    commands, presets = (
        fill((ROOT / f"docs/{name}.md").read_text(encoding="utf-8")) for name in ("commands", "presets")
    )
    assert commands.count("### hsjax ") == 19 and "| `--specificity` | `0.9` |" in commands
    assert all(
        f"`--{flag}`" in commands
        for flag in ("epochs", "[no]against_first", "attention_ratio", "trial_flags", "murmur_rule")
    )
    assert all(path.read_text(encoding="utf-8") in presets for path in ROOT.glob("experiments/flags/*.flags"))
