"""Telling what each column of a label sheet is for."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

from hsjax.config import Options, option
from hsjax.data.sheets.class_names import choice_in, is_healthy, is_plainly_healthy
from hsjax.data.sheets.values import SPLITS, AnswerNames, is_answer, is_yes
from hsjax.errors import InputError
from hsjax.io.finding import MEDIA_SUFFIXES
from hsjax.io.tables import tidy

NO_COLUMN = "none"
SITES = "av|pv|tv|mv|phc|aortic|pulmonary|pulmonic|tricuspid|mitral|apex"
_SERIAL = "(id|no|nr|num|number|code|identifier|ref|key|uid)"
_PERSON = "(patient(en)?|pat|pt|paciente|paziente|subj(ect)?|participant|proband|person|individual|child|volunteer)"
# Patterns of headings in lower case, without spaces or punctuation. The first that any column fits decides.
_HEADINGS = {
    "file": (
        *("file", "filename", "filepath", "path", "fname", "audiofile", "audio", "wav", "recording", "record", "id"),
    ),
    "label": (
        "label",
        "class|diagnosis|category|target|murmur",
        "labels|(class|label|diagnosis|murmur)(name|type|status|label|present)|classification|groundtruth|dx",
        "condition|finding|pathology|disease|outcome|result|status|group|diagnos(e|tico|i)",
    ),
    "patient": (
        *("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
        f"{_PERSON}{_SERIAL}?|{_SERIAL}(of|de|do)?{_PERSON}|mrn|pid|(medicalrecord|hospital|nhs|chart){_SERIAL}",
        f"(case|study){_SERIAL}|{_PERSON}name",
    ),
    "source": ("source", "device", "stethoscope", "dataset", "hospital"),
    "fold": ("fold", "k?fold(id|no|number)?|cvfold"),
    "split": ("split", "(data)?set|subset|partition|traintest|(data|traintest)split"),
}
_FILE_OR_PATIENT = re.compile("|".join((*_HEADINGS["file"], *_HEADINGS["patient"], "recordid")))
_VISIT = re.compile("(redcap)?(eventname|repeat(instrument|instance))")  # REDCap adds these after its ID of a patient.
_CASE = rf"case|fall|cas|caso|(infant|baby|newborn|client|donor|animal|dog|cat|horse|mouse|rat)({_SERIAL}|name)?"
_RECORDING = rf"(audio|sound|wav|pcg|rec(ord(ing)?)?|file|path|clip)s?(file)?(name|path|{_SERIAL})?\d*|({SITES})(file)?"
_GENERIC_LABEL = "labels?|class(ification)?|diagnosis|category|target|condition|result|status|finding|outcome|"


@dataclasses.dataclass(frozen=True)
class ColumnConfig(Options):
    """The headings of a label sheet's columns. Empty finds a column by its heading, and `none` says there is none.

    Files may also be named by a path on another machine, or as Label Studio names an upload. Row numbers can pass for
    the names of numbered files, so a column of exact names wins over an `id` of numbers. If two columns name different
    files in any other way, `file_column` must choose.

    Class names become lower case, and one that is a letter away from another gets a warning. The names that count as
    healthy include `normal`, `healthy`, `absent`, `negative`, `control`, `no`, `no murmur` and `0`. Under a heading
    such as `Healthy?`, `Normal` or `Control`, the rows that say no are the positive class.

    A column under an unknown heading is taken for the patients, with a warning, if it repeats as their IDs would and
    each value has mostly one class. Other columns or file names that look like patients' IDs only get a warning. A
    column such as `Additional ID`, `Other ID` or `Duplicate of` links two IDs of one person.
    """

    file_column: str = option("", "The sheet's column of file names, or several with commas.")
    label_column: str = option("", "Its column of classes, or with commas one 0/1 column per class.")
    patient_column: str = option("", "Its column of patients. `none`: every recording is of another patient.")
    source_column: str = option("", "Its column of sites or devices, or `none`.")
    fold_column: str = option("", "Its column of folds, or of train and test, or `none`.")


Find = Callable[[str], Sequence[object]]  # Returns the recordings that a cell names.
Roles = dict[str, list[int]]  # The columns that serve each purpose.


class NoHeader(InputError):
    """A row is not the header that was looked for. The message says what it lacks."""


def key_of(heading: str) -> str:
    """Returns a heading without its case, its punctuation and any remark in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)\(.*\)", "", tidy(heading).casefold()))


def is_file_or_patient_heading(key: str) -> bool:
    """Tells whether a heading is a usual one of files or of patients."""
    return bool(_FILE_OR_PATIENT.fullmatch(key))


def has_visits(header: Sequence[str]) -> bool:
    """Tells whether a sheet is REDCap's export of a row per visit."""
    return any(_VISIT.fullmatch(key_of(heading)) for heading in header)


def find_column(header: Sequence[str], name: str) -> list[int]:
    """Returns the one column that a flag's name stands for, or none. The closest spelling wins."""
    for form in tidy, lambda text: tidy(text).casefold(), key_of:
        found = [at for at, heading in enumerate(header) if form(heading) == form(name) != ""]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called {name!r}; rename all but one")
        if found:
            return found
    found = [at for at, heading in enumerate(header) if choice_in(heading).casefold() == tidy(name).casefold() != ""]
    return found if len(found) == 1 else []


def without_absent_columns(header: Sequence[str], config: ColumnConfig) -> ColumnConfig:
    """Drops the flags that name no column here, for a sheet that is one of several."""

    def is_here(text: str) -> bool:
        return text.casefold() == NO_COLUMN or any(find_column(header, name) for name in (text, *text.split(",")))

    flags = {name: text for name, text in dataclasses.asdict(config).items() if name != "label_column"}
    return dataclasses.replace(config, **{name: "" for name, text in flags.items() if text and not is_here(text)})


def label_names(heading: str) -> AnswerNames:
    """Returns the classes that a yes and a no become in a sheet's one label column.

    Examples:
        >>> [label_names(heading)[:2] for heading in ("AS", "Murmur", "Normal", "Label")]
        [('as', 'no as'), ('murmur', 'normal'), ('normal', 'abnormal'), ('positive', 'negative')]
    """
    name = heading.casefold()
    if re.fullmatch(_GENERIC_LABEL, key_of(name)):
        return AnswerNames("normal", "abnormal") if is_healthy(name) else AnswerNames("positive", "negative", True)
    no = "abnormal" if is_plainly_healthy(name) else "normal" if name == "murmur" else f"no {name}"
    return AnswerNames(name, no, keeps_words=key_of(name) == "murmur" and not is_healthy(name))


def assign_roles(
    header: Sequence[str],
    columns: Sequence[Sequence[str]],
    config: ColumnConfig,
    find: Find,
    *,
    needs_label: bool = True,
    covariates: Sequence[int] = (),
    knows_redcap: bool = True,
) -> Roles:
    """Returns the columns of `file`, `label`, `patient`, `source`, `fold` and `split`, given each one's cells.

    Up to release 0.3, REDCap's IDs were not known for patients.
    """
    keys, values = [key_of(heading) for heading in header], [{cell.casefold() for cell in cells} for cells in columns]
    named = (role for role in _HEADINGS if needs_label or role != "label")
    roles = {role: _named(header, role, text) for role in named if (text := getattr(config, f"{role}_column", ""))}
    if "fold" in roles:
        roles["split"] = []

    def free() -> list[int]:
        return [at for at in range(len(header)) if not any(at in taken for taken in roles.values())]

    def by_heading(role: str) -> list[int]:
        fits = ([at for at in free() if re.fullmatch(pattern, keys[at])] for pattern in _HEADINGS[role])
        return next(filter(None, fits), [])

    if any(find(cell) and not re.fullmatch(_RECORDING, key) for cell, key in zip(header, keys, strict=True)) and not (
        by_heading("file") or roles.get("file")
    ):
        raise NoHeader("it names a recording, so the sheet needs a row of headings above it")
    records = [at for at in free() if keys[at] == "recordid"][:1] * knows_redcap
    if knows_redcap and has_visits(header) and "patient" not in roles:
        is_first = 0 in free() and _VISIT.fullmatch(keys[1]) and not any(map(_has_suffix, columns[0]))
        if ids := records or [0] * bool(is_first):
            roles["patient"] = ids
    for role in "patient", "source", "fold", "split":
        roles.setdefault(role, by_heading(role))
    roles["split"] = [at for at in roles["split"] if keys[at] == "split" or values[at] - {""} <= set(SPLITS)]
    if "file" not in roles:
        unlabelled = [at for at in free() if at not in by_heading("label")]
        roles["file"] = _file_columns(header, columns, by_heading("file"), unlabelled, find)
    if records and not roles["patient"] and not config.patient_column:
        files, ids_given = [at for at in roles["file"] if at not in records], list(filter(None, columns[records[0]]))
        if not roles["file"] or (files and len(set(ids_given)) < len(ids_given)):  # Otherwise it may name recordings.
            roles["patient"], roles["file"] = records, files
    if not roles["patient"] and not config.patient_column and len(roles["file"]) != 1:
        roles["patient"] = by_heading("file")[:1]  # An `id` that names no file, in a sheet with a row per patient.
    if not roles["patient"] and not config.patient_column:
        roles["patient"] = [at for at in free() if re.fullmatch(_CASE, keys[at]) and _may_be_ids(values[at])][:1]
    if not roles["file"] and not roles["patient"]:
        raise NoHeader("no column names the files; give --file_column, or --patient_column if files bear its IDs")
    if not needs_label:
        roles["label"] = []
    if "label" not in roles:
        roles["label"] = list(covariates)  # For now, which keeps them from being taken for the label.
        binary = [at for at in free() if keys[at] and any(map(is_yes, values[at])) and _is_mostly_marks(columns[at])]
        roles["label"] = _label_columns(header, columns, by_heading("label"), binary)
    for role, found in roles.items():
        if len(found) > 1 and role not in ("file", "label"):
            _refuse_rivals(header, role, found)
    return roles


def _named(header: Sequence[str], role: str, text: str) -> list[int]:
    find = functools.partial(find_column, header)
    if text.casefold() == NO_COLUMN and role != "label":
        return []
    names = [text] if find(text) else text.split(",")
    if missing := [name for name in names if not find(name)]:
        raise NoHeader(f"--{role}_column names {missing[0]!r}, which is no heading")
    return [at for name in names for at in find(name)]


def _refuse_rivals(header: Sequence[str], role: str, found: list[int]) -> None:
    flag = "fold" if role == "split" else role
    raise InputError(f"the {role} column could be any of {[header[at] for at in found]}; give --{flag}_column")


def _may_be_ids(values: set[str]) -> bool:
    """Tells whether a column such as `Case` holds IDs, and does not tell the cases from the controls."""
    return len(values - {""}) > 3 and not any(is_healthy(value) and len(value) > 4 for value in values)


def _is_mostly_marks(cells: Sequence[str]) -> bool:
    """Tells whether nearly all cells say yes or no. A stray one must get a message, and not drop its class."""
    return sum(not is_answer(cell) for cell in cells) <= len(cells) / 10


def _label_columns(
    header: Sequence[str], columns: Sequence[Sequence[str]], headed: list[int], binary: list[int]
) -> list[int]:
    """Chooses between the columns that are `headed` like a label and the `binary` ones.

    Several 0/1 columns are the classes if no row marks two, and if rows that mark none cannot be a further class.
    """
    marks = [sum(map(is_yes, row)) for row in zip(*(columns[at] for at in binary), strict=True)]
    has_healthy = any(is_healthy(header[at]) for at in binary)
    is_one_hot = len(binary) > 1 and max(marks) == 1 and (min(marks) == 1 or has_healthy)
    if is_one_hot and all(at in binary and key_of(header[at]) != "label" for at in headed):
        return binary
    if len(headed) > 1:
        _refuse_rivals(header, "label", headed)
    if headed:
        return headed
    if len(binary) == 1 and has_healthy:
        return binary
    if len(binary) > 1:
        names = [header[at] for at in binary]
        raise InputError(
            f"the columns {names} are not one class per row; name several with --targets, or choose the one to train "
            "with --label_column"
        )
    raise NoHeader("no column is known to hold the labels; give --label_column, --targets or --numeric_targets")


def _file_columns(
    header: Sequence[str], columns: Sequence[Sequence[str]], headed: list[int], free: list[int], find: Find
) -> list[int]:
    """Returns the columns that name files, given those that are `headed` so and those without another role.

    Ages or row numbers can pass for the names of numbered files, so a column of numbers yields to one of exact names.
    """
    keys, filled = [key_of(heading) for heading in header], [[cell for cell in cells if cell] for cells in columns]

    def names_files(at: int) -> bool:
        if at in headed or re.fullmatch(_RECORDING, keys[at]):
            return any(map(find, filled[at]))
        return 2 * sum(not cell.isdecimal() and bool(find(cell)) for cell in filled[at]) > len(filled[at])

    def is_numbered(at: int) -> bool:
        return 2 * sum(cell.isdecimal() for cell in filled[at]) > len(filled[at])

    if not headed or not names_files(first := headed[0]):
        found = [at for at in free if names_files(at)]
        return [at for at in found if not is_numbered(at)] or found
    siblings = [at for at in free if re.fullmatch(rf"{keys[first]}\d*", keys[at])]
    if keys[first] != "id" and not is_numbered(first):
        return siblings

    def names_others(at: int) -> bool:
        """Tells whether most rows name a recording here too, and some name another one than the first column."""
        pairs = zip(columns[first], columns[at], strict=True)
        can_match = at not in siblings and names_files(at)
        named = [(a, b) for a, b in pairs if (can_match and find(b)) or (at not in siblings and _has_suffix(b))]
        return 2 * len(named) > len(filled[first]) and not all(_agree(a, b, find) for a, b in named)

    rivals = [at for at in free if names_others(at) and not (is_numbered(at) and keys[first] != "id")]
    exact = [at for at in rivals if names_files(at) and not is_numbered(at)]
    if not is_numbered(first):  # An `id` such as `a0001` yields only to whole names of files.
        return [at for at in exact if _has_suffix(filled[at][0])] or siblings
    if exact and keys[first] == "id":
        return exact
    if rivals:
        raise InputError(
            f"the numbers in {header[first]!r} fit files, but {header[rivals[0]]!r} names other recordings, such as "
            f"{filled[rivals[0]][0]!r}; give --file_column"
        )
    return siblings


def _has_suffix(cell: str) -> bool:
    return cell.casefold().partition("?")[0].endswith(MEDIA_SUFFIXES)


def _agree(first: str, second: str, find: Find) -> bool:
    """Tells whether two cells name one recording, or the second holds the number in the first, as `7_ecg.wav`."""
    stem = re.split(r"[/\\]", second)[-1].rpartition(".")[0]
    return any(found in find(second) for found in find(first)) or first.lstrip("0") in re.findall(r"[1-9]\d*", stem)
