"""A cell means the same in a sheet's one label column and in a target's column."""

import numpy as np
import pytest
import soundfile

from hsjax import InputError, data
from hsjax.config import override
from hsjax.data.catalog import as_first_labelled, load_for_run, load_labelling

BOTH = pytest.mark.parametrize("flag", ["label_column", "targets"])


@pytest.fixture
def config(tmp_path):
    def write(heading, cells, flag="label_column"):
        for n in range(len(cells)):
            soundfile.write(tmp_path / f"r{n:02}.wav", np.random.default_rng(n).uniform(-0.5, 0.5, 300), 200)
        lines = [f"file;{heading}", *(f"r{n:02};{cell}" for n, cell in enumerate(cells))]
        (tmp_path / "labels.csv").write_text("\n".join(lines), encoding="utf-8")
        return override(
            data.DataConfig("folder", str(tmp_path)),
            {flag: [heading] if flag == "targets" else heading} if flag else {},
        )

    return write


def classes(labelling):
    """Returns each file's class, or None if it is left out."""
    found = {path: min(labels.values()) for path, labels in zip(labelling.rows, labelling.values.labels, strict=True)}
    return [found.get(path) for path in sorted(labelling.root.glob("*.wav"))]


# The heading, the cells, what they mean (yes, no or missing), the label's classes, and part of the warning.
CELLS = {
    "NA beside ticks and empty cells": ("AS", ["x", "", "NA"], "yn.", ("as", "no as"), ""),
    "a dash beside ticks and empty cells": ("AS", ["x", "", "-"], "yn.", ("as", "no as"), ""),
    "ticks and dashes": ("AS", ["x", "-", "x"], "yny", ("as", "no as"), ""),
    "ones and NA": ("AS", ["1", "NA", "1"], "yny", ("as", "no as"), "its 'NA' cells are taken to"),
    "ones and empty cells": ("AS", ["1", "", "1"], "yny", ("as", "no as"), "its empty cells are taken to"),
    "pluses and empty cells": ("AS", ["+", "", "+"], "yny", ("as", "no as"), "its empty cells are taken to"),
    "signs and words": ("AS", ["+", "-", "yes", "0"], "ynyn", ("as", "no as"), ""),
    "a decimal comma": ("AS", ["1,0", "0,0", "1"], "yny", ("as", "no as"), ""),
    "Excel's apostrophe": ("AS", ["'1", "'0", ""], "yn.", ("as", "no as"), ""),
    "ticks under Murmur": ("Murmur", ["x", "", "X"], "yny", ("murmur", "normal"), ""),
    "ticks under Finding": ("Finding", ["✓", "", "✓"], "yny", ("positive", "negative"), ""),
    "several spellings": ("Murmur", ["Y", "yes", "Yes", "N", "no", "no"], "yyynnn", ("yes", "no"), ""),
    "an x among 0 and 1": ("Murmur", ["1", "0", "1", "x"], "ynyy", ("1", "0"), "row 5, column 'Murmur': 'x' is taken"),
    "0 and 1 under Murmur": ("Murmur", ["1", "0", "", "NA"], "yn..", ("1", "0"), ""),
}


@BOTH
@pytest.mark.parametrize("name", CELLS)
def test_a_cell_has_one_meaning(config, name, flag):
    heading, cells, meanings, label_classes, warning = CELLS[name]
    yes, no = label_classes if flag == "label_column" else (heading.lower(), f"no {heading.lower()}")
    labelling = load_labelling(config(heading, cells, flag))
    assert classes(labelling) == [{"y": yes, "n": no, ".": None}[meaning] for meaning in meanings]
    assert [warning in doubt for doubt in labelling.doubts] == [True] * bool(warning)


@BOTH
def test_under_the_heading_label_cells_name_classes(config, flag):
    assert classes(load_labelling(config("Label", ["x", "y", "n", "1,0", ""], flag))) == ["x", "y", "n", "1", None]


@pytest.mark.parametrize(
    "flag, heading, cells, given, positive",
    [
        ("targets", "MR", ["Checked", "Unchecked"], "Checked", "mr"),
        ("targets", "MR", ["Checked", "Unchecked"], "unchecked", "no mr"),
        ("label_column", "Murmur", ["Checked", "Unchecked"], "checked", "murmur"),
        ("label_column", "Normal", ["Checked", "Unchecked"], "unchecked", "abnormal"),
        ("label_column", "Murmur", ["y", "y", "yes", "no"], "yes", "y"),
    ],
)
def test_the_positive_class_may_be_spelt_as_in_the_sheet(config, flag, heading, cells, given, positive):
    dataset = data.load_dataset(override(config(heading, cells, flag), {"positive_class": given}))
    assert dataset.tasks[0].positive == positive


def test_a_no_names_none_of_two_numbered_classes(config):
    with pytest.raises(InputError, match="positive_class must be one of 1, 2, got '0'"):
        data.load_dataset(override(config("Class", ["1", "2"]), {"positive_class": "0"}))


def test_two_letters_that_could_both_say_yes_are_two_classes(config):
    assert classes(load_labelling(config("Category", ["X", "Y", ""]))) == ["x", "y", None]


@pytest.mark.parametrize(
    "cells, message, refused, warned",
    [
        (["0", "1", "1", "?"], "row 5, column 'AS': '?' is neither yes nor no", "targets", "label_column"),
        (['"[""a""]"', '"[""b""]"'], "row 2: the column 'AS' holds JSON", "label_column", "targets"),
    ],
)
def test_a_faulty_cell_is_named_in_both_kinds_of_column(config, cells, message, refused, warned):
    assert message in load_labelling(config("AS", cells, warned)).doubts[0]
    with pytest.raises(InputError) as error:
        load_labelling(config("AS", cells, refused))
    assert message in str(error.value)


def test_a_column_per_class_takes_the_same_spellings(config):
    cells = ["Yes.;no", "0,0;1,0", "1;0", "0;0"]
    labelling = load_labelling(override(config("normal;murmur", cells, ""), {"label_column": "normal,murmur"}))
    assert classes(labelling) == ["normal", "murmur", "normal", None]


def test_nan_in_python_never_means_no():
    audio = np.random.default_rng(0).normal(size=(4, 300))
    with pytest.raises(InputError, match="it is constant"):
        data.Dataset.from_arrays(audio, {"AS": [1, np.nan, 1, None]}, sample_rate=200)


@pytest.mark.parametrize(
    "heading, cells, former, stored",
    [
        ("AS", ["x", "", "NA"], ["as", "no as", "no as"], "9631d369b56c4d5b83b7"),
        ("Murmur", ["Y", "yes", "no"], ["y", "yes", "no"], "a9b6464ae241e37ce7e9"),
        ("AS", ["+", "-", "0"], ["as", "no as", "0"], "c7f248f4ce8fe93371bb"),
    ],
)
def test_a_stored_run_keeps_the_labels_that_it_began_with(config, heading, cells, former, stored):
    """Release 0.3 computed the hashes."""
    options = config(heading, cells)
    today = data.load_dataset(options)
    kept = as_first_labelled(today, options, lambda dataset: dataset.matches(stored))
    assert [info.labels["label"] for info in kept.infos] == former and not today.matches(stored)
    assert as_first_labelled(today, options, lambda dataset: dataset.matches("another")) is today


def test_a_stored_run_whose_classes_were_two_spellings_of_yes_keeps_them(config):
    """Release 0.3 computed the hash."""
    options = config("Murmur", ["y", "+"], "")
    kept = load_for_run(options, lambda dataset: dataset.matches("81b23dac56e03044ea05"))
    assert kept.tasks[0].classes == ("y", "murmur")
    for is_stored in None, lambda dataset: dataset.matches("another"):
        with pytest.raises(InputError, match="needs usable recordings of two classes"):
            load_for_run(options, is_stored)
