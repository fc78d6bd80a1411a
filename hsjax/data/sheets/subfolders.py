"""Labels and folds from the names of a file's folders, such as `train/normal/` or `normal/train/`."""

import re
from pathlib import Path

from hsjax.data.sheets.cells import Cell
from hsjax.data.sheets.class_names import is_healthy
from hsjax.data.sheets.reading import SheetRow
from hsjax.data.sheets.study import LABEL
from hsjax.data.sheets.values import SPLITS, read_folds
from hsjax.errors import InputError
from hsjax.io.tables import tidy


def split_of(folder: str) -> str:
    """Returns the split or the numbered fold that a folder is named after, if any.

    Examples:
        >>> [split_of(name) for name in ("Training_set", "val", "held_out", "Fold 2", "2", "testis")]
        ['training', 'val', 'held out', 'fold 2', '', '']
    """
    name = re.sub(r" ?(data ?set|set|data|split|files|audio|recordings)$", "", re.sub("[_-]", " ", folder.casefold()))
    return name if name in SPLITS or re.fullmatch(r"fold ?\d+", name) else ""


def read_subfolders(root: Path, files: list[Path], *, has_folds: bool) -> tuple[dict[Path, SheetRow], list[str]]:
    """Returns a row for each file that lies in a class's folder, and notes. `has_folds=False` discards the splits."""
    folders, splits = _without_splits(root, files)
    levels = [
        {names[at] for names in folders.values() if at < len(names)} for at in range(max(map(len, folders.values())))
    ]
    if not levels:
        raise InputError(f"{root}: has no labels; give --labels=SHEET, or make a subfolder per class")
    telling = (at for at, names in enumerate(levels) if any(is_healthy(n) and (len(n) > 2 or not at) for n in names))
    level = next((at for at in telling if len(levels[at]) > 1), 0)
    classes = {path: names[level] for path, names in folders.items() if level < len(names)}

    folds, split_notes = _as_folds(root, {path: splits[path] * has_folds for path in classes})
    notes = [f"{root}: each subfolder {f'in {min(levels[level - 1])} and its like ' if level else ''}is a class"]
    rows = {
        path: SheetRow(0, label=label, fold=fold, cells=(Cell(LABEL, label, str(root), "subfolder", path.name),))
        for (path, label), fold in zip(classes.items(), folds, strict=True)
    }
    return rows, notes + split_notes


def read_splits(root: Path, files: list[Path]) -> tuple[list[str], list[str]]:
    """Returns the fold that each file's folders give it, which may be empty, and notes."""
    return _as_folds(root, _without_splits(root, files)[1])


def _without_splits(root: Path, files: list[Path]) -> tuple[dict[Path, list[str]], dict[Path, str]]:
    """Returns the names of each file's folders that are no split, and its split."""
    folders = {path: [tidy(part).casefold() for part in path.relative_to(root).parts[:-1]] for path in files}
    splits = {path: next(filter(None, map(split_of, names)), "") for path, names in folders.items()}
    # Alone, a word such as `valid` or `excluded` may well be a class.
    if any(split.startswith(("train", "fold")) or SPLITS.get(split) == "test" for split in splits.values()):
        return {path: [name for name in names if not split_of(name)] for path, names in folders.items()}, splits
    return folders, dict.fromkeys(files, "")


def _as_folds(root: Path, splits: dict[Path, str]) -> tuple[list[str], list[str]]:
    given = list(splits.values())
    if any(split.startswith("fold") for split in given):
        folds = read_folds(given, [f"{root}: {path.relative_to(root)}" for path in splits])
    else:
        folds = [SPLITS.get(split, "") for split in given]
    named = ", ".join(sorted(set(given) - {""}))
    return folds, [f"{root}: the folders {named} are splits, and not classes"] * bool(named)
