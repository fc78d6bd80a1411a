"""The `Dataset` class: labelled recordings, and the ways to make, edit and export them."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hsjax.compat import fingerprints
from hsjax.data import combining, exports, in_memory
from hsjax.data.cross_validation import Folds
from hsjax.data.identity import Entry, Recordings, dataset_identity, entries_of
from hsjax.data.records import RecordInfo, Recording, Task
from hsjax.data.sheets.manifest import LeftOut, format_manifest
from hsjax.data.sheets.study import LABEL_TASK, Codes, Names, as_names, make_study, make_tasks
from hsjax.data.summary import format_summary
from hsjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)


class _Content(NamedTuple):
    """A snapshot of all that a data set's identity covers."""

    tasks: tuple[Task, ...]
    infos: tuple[RecordInfo, ...]
    entries: tuple[Entry, ...]
    covariates: tuple[str, ...]

    def identity(self) -> str:
        return dataset_identity(*self)

    def is_same(self, other: "_Content") -> bool:
        return self == other or self.identity() == other.identity()


def _common(names: Sequence[Sequence[str]]) -> tuple[str, ...]:
    return tuple(name for name in names[0] if all(name in others for others in names))


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Recordings, with their labels and folds.

    Runs know a data set by its `identity`, and caches know its recordings by their `digests`. Both are computed from
    the content. The three fingerprint fields serve only to recognise the runs and caches of releases 0.1 and 0.2.

    A data set can be pickled. One that was read from files then holds only their paths.

    Attributes:
        name: As given to `--dataset`.
        tasks: What is labelled. The first is the main task. Unlabelled recordings have none.
        infos: Each recording's metadata, in memory. It overrides the `info` that a recording came with.
        recordings: The recordings in the same order, read on demand.
        fingerprint: The hash or text that those releases stored. By default, and after an edit, it is the `identity`.
        former_fingerprint: Computes what they stored while libsndfile decoded MP3 and OGG, or 0.1 for simulated data.
        covariates: The keys of `RecordInfo.columns` that a model reads.
        subgroups: Those by which the scores are broken down.
        windows_fingerprints: Computes what they stored on Windows, which sorts otherwise, and 0.1's hash of a folder.
        has_own_folds: Whether its folds were given. Otherwise hsjax split it, and may move a patient to avoid a leak.
        loaded_as: A hash of the options that loaded it, and of its identity at that time.
        left_out: The files and rows that gave no recording. Like the next two, it is no part of the identity.
        spellings: How its sheets spell each column, class and category, by the name in lower case.
        warnings: What looked wrong in its sheets. A run keeps them with its scores.
        channels: The further channels that it was read with. `Recording.channel` gives each for every recording.
    """

    name: str
    tasks: tuple[Task, ...]
    infos: Sequence[RecordInfo]
    recordings: Sequence[Recording]
    fingerprint: str = fingerprints.NO_FINGERPRINT
    former_fingerprint: Callable[[], str] | None = dataclasses.field(default=None, repr=False)
    covariates: tuple[str, ...] = ()
    subgroups: tuple[str, ...] = ()
    windows_fingerprints: Callable[[], Sequence[str]] | None = dataclasses.field(default=None, repr=False, kw_only=True)
    has_own_folds: bool = dataclasses.field(default=True, repr=False, kw_only=True)
    loaded_as: str = dataclasses.field(default="", repr=False, kw_only=True)
    left_out: tuple[LeftOut, ...] = dataclasses.field(default=(), repr=False, kw_only=True)
    spellings: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False, kw_only=True)
    warnings: tuple[str, ...] = dataclasses.field(default=(), repr=False, kw_only=True)
    channels: tuple[str, ...] = dataclasses.field(default=(), repr=False, kw_only=True)
    _origin: tuple[str, _Content] | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        infos, recordings = self.infos, self.recordings
        if len(recordings) not in (len(infos), 0):  # Without recordings it can still be split into folds.
            raise InputError(f"{self.name}: has {len(infos)} infos and {len(recordings)} recordings; give one of each")
        if not isinstance(recordings, list | tuple):
            put("recordings", Recordings(entries_of(recordings), infos))
        elif any(r.info is not info for r, info in zip(recordings, infos, strict=False)):
            put("recordings", [dataclasses.replace(r, info=info) for r, info in zip(recordings, infos, strict=True)])
        if isinstance(recordings, list | tuple) and recordings and not self.channels:
            put("channels", _common([tuple(recording.channels) for recording in recordings]))
        for name, value in fingerprints.fingerprint_fields(self, self._content()).items():
            put(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"spellings": {}} | state)  # A pickle of 0.3 or before has none.
        if "_origin" not in state:  # Release 0.1 or 0.2 pickled it.
            self.__post_init__()

    def _content(self) -> _Content:
        entries = tuple(entries_of(self.recordings))
        return _Content(tuple(self.tasks), tuple(self.infos), entries, tuple(self.covariates))

    @property
    def digests(self) -> tuple[str, ...]:
        """A hash per recording of its samples, rate, segments and `channels`. No recording is read for it twice."""
        return tuple(entry.digest() for entry in entries_of(self.recordings))

    @property
    def identity(self) -> str:
        """A hash of all that training reads: the tasks, the metadata, the covariates and the recordings."""
        return self._content().identity()

    def matches(self, fingerprint: str) -> bool:
        """Tells whether a stored run was trained on this data, given the hash that it stored."""
        content = self._content()
        return fingerprint == content.identity() or fingerprints.has_fingerprint(self, content, fingerprint)

    def without_annotations(self) -> "Dataset":
        """Drops the segments that only some copies of CinC 2016 have, so that every copy trains the same model."""
        entries = entries_of(self.recordings)
        if all(entry.annotation is None for entry in entries):
            return self
        plain = [dataclasses.replace(entry, annotation=None) for entry in entries]
        return dataclasses.replace(self, recordings=Recordings(plain, self.infos))

    def __len__(self) -> int:
        return len(self.infos)

    def __repr__(self) -> str:
        names = {"channels": self.channels, "covariates": self.covariates, "subgroups": self.subgroups}
        return format_summary(self.name, self.tasks, self.infos, **names)

    def __bool__(self) -> bool:
        return True

    @classmethod
    def from_arrays(
        cls,
        audio: Any,
        labels: Any = None,
        *,
        sample_rate: int | Sequence[int] | None = None,
        patients: Any = None,
        numeric_targets: Names = (),
        covariates: Any = None,
        subgroups: Any = None,
        folds: Any = None,
        sources: Any = None,
        names: Any = None,
        score_by: str = "recording",
        positive_class: str = "",
        missing_codes: Codes = (),
        name: str = "arrays",
        channel: int | str | None = None,
        channels: Any = (),
    ) -> "Dataset":
        """Makes a data set from one value per recording. None and NaN mean missing.

        Args:
            audio: Waveforms of any lengths, an array `(recordings, time)`, or paths. A recording with several
                channels is an array with time on either axis, or a dict or DataFrame of them by name.
            labels: Those of one task, which is called `label`; or a dict or DataFrame of them by task. Without
                any, the data set has no task.
            sample_rate: In Hz, for all or for each. A file states its own.
            patients: Their IDs. A patient's recordings stay in one fold.
            numeric_targets: The tasks that are regressions. One whose labels have fractions always is.
            covariates: A dict or DataFrame of the columns that a model reads.
            subgroups: One of the columns by which the scores are broken down.
            folds: 0 to 4, "train", "test" or "excluded". By default they are stratified over all tasks.
            sources: The sites or devices.
            names: Unique names. By default they are the paths or the positions.
            score_by: "patient" pools each patient's recordings.
            positive_class: The class that means disease, if its name does not tell.
            missing_codes: Values that mean missing, as `[999, -99]` in every column or `{"Age": 999}` in one.
            name: That of the data set.
            channel: The channel to read, by its name or its number from 1, or `mean`. By default it is chosen as in a
                folder's files: by the names, or else the first, with a warning.
            channels: Further channels to keep beside the sound. Either name them among each recording's, as
                `--channels` does, such as `"ECG"` or `"ecg=2"`; or give their arrays, as in `{"ecg": ecgs}`. An array
                of another rate than the sound's is a pair of samples and rate.

        Examples:
            >>> audio = np.random.default_rng(0).normal(size=(10, 2000))
            >>> Dataset.from_arrays(audio, {"AS": [0, 1] * 5}, sample_rate=2000, patients=range(10)).tasks[0].classes
            ('no as', 'as')
        """
        if any(not hasattr(given, "keys") for given in (covariates, subgroups) if given is not None):
            raise InputError(f"{name}: give covariates and subgroups as a dict or DataFrame of columns")
        answers, facts, groups = (
            {str(key): values for key, values in given.items()} if given is not None else {}
            for given in (
                labels
                if labels is None or isinstance(labels, Mapping) or hasattr(labels, "columns")
                else {LABEL_TASK: labels},
                covariates,
                subgroups,
            )
        )
        named = {target.lower() for target in as_names(numeric_targets)}
        numeric = [key for key, values in answers.items() if key.lower() in named or in_memory.has_fractions(values)]
        numeric += sorted(named - {key.lower() for key in answers})
        classes = [key for key in answers if key not in numeric]
        study = make_study(
            classes, numeric, list(facts), list(groups), score_by, missing_codes, is_unlabelled=labels is None
        )
        roles = {
            "audio": audio,
            "sample_rate": sample_rate,
            "patients": patients,
            "folds": folds,
            "sources": sources,
            "names": names,
        }
        table = groups | facts | answers
        return cls(name, **in_memory.read_columns(name, table, roles, study, positive_class, channel, channels))

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame",
        *,
        audio: str | None = None,
        targets: Names | None = (),
        numeric_targets: Names = (),
        sample_rate: int | str | None = None,
        patients: str | None = None,
        covariates: Names = (),
        subgroups: Names = (),
        folds: str | None = None,
        sources: str | None = None,
        names: str | None = None,
        score_by: str = "recording",
        positive_class: str = "",
        missing_codes: Codes = (),
        name: str = "frame",
        channel: int | str | None = None,
        channels: Any = (),
    ) -> "Dataset":
        """Makes a data set from a DataFrame with a row per recording.

        The arguments are those of `from_arrays`, but name columns. Unless they are named, the columns `audio` (or
        `file` or `path`), `label`, `sample_rate`, `patient`, `fold` and `source` are used where the frame has them.
        `targets=None` reads no labels. `channels` names columns of arrays, or else channels within the audio.
        """
        given = {
            "audio": audio,
            "sample_rate": sample_rate,
            "patients": patients,
            "folds": folds,
            "sources": sources,
            "names": names,
        }
        usual = () if as_names(numeric_targets) or LABEL_TASK not in frame else [LABEL_TASK]
        classes = () if targets is None else as_names(targets) or usual
        is_unlabelled = targets is None and not as_names(numeric_targets)
        study = make_study(
            classes, numeric_targets, covariates, subgroups, score_by, missing_codes, is_unlabelled=is_unlabelled
        )
        table, roles = dict(frame.items()), in_memory.roles_in(name, frame, given)
        further = in_memory.channels_in(frame, channels)
        return cls(name, **in_memory.read_columns(name, table, roles, study, positive_class, channel, further))

    def select(
        self,
        which: combining.Choice | None = None,
        *,
        folds: combining.Values | None = None,
        sources: combining.Values | None = None,
    ) -> "Dataset":
        """Keeps some recordings in their folds: by indices, a mask or a function of the info, by fold or by source."""
        indices, entries = combining.choose(self.infos, which, fold=folds, source=sources), entries_of(self.recordings)
        infos = [self.infos[index] for index in indices]
        return dataclasses.replace(self, infos=infos, recordings=Recordings([entries[i] for i in indices], infos))

    def relabel(self, name: str, classes: Mapping[str, str] | None = None, *, task: str | None = None) -> "Dataset":
        """Keeps one task under a new name, so that it fits another data set's.

        Args:
            name: The task's new name.
            classes: Each class's new name. Several may share one. A recording of any other class is left out.
            task: The task to keep, by default the main one.
        """
        old = combining.find_task(self.tasks, task)
        new = combining.renamed_classes(old, classes)
        kept = self.select(lambda i: old.name in i.labels and (old.is_numeric or i.labels[old.name] in new))
        infos = [dataclasses.replace(i, labels={name: new.get(was := i.labels[old.name], was)}) for i in kept.infos]
        if classes is None:
            return dataclasses.replace(kept, tasks=(dataclasses.replace(old, name=name),), infos=infos)
        (made,) = make_tasks({name: False}, infos)
        inherited = new.get(old.positive or "") if new.get(old.positive or "") in made.classes else None
        return dataclasses.replace(
            kept, tasks=(dataclasses.replace(made, positive=made.positive or inherited),), infos=infos
        )

    def join(self, *others: "Dataset", test: "Dataset | None" = None, keep_sources: bool = True) -> "Dataset":
        """Joins data sets, with their folds. Every name, subject, group and source gains its data set's name.

        Tasks of one name are merged. If none is in every data set, each one's main task becomes primary, and a
        recording has no label for the others' tasks. Each covariate must be in every data set. The same recording in
        two folds is refused.

        Args:
            others: The data sets to add.
            test: One that becomes the `test` fold. The others' own `test` folds are then excluded.
            keep_sources: False makes each data set one source, to be left out in turn by `cross_source`.
        """
        datasets = [self, *others, *([test] if test else [])]
        names = combining.distinct([dataset.name for dataset in datasets])
        by_part = {name: dataset.tasks for name, dataset in zip(names, datasets, strict=True)}
        tasks = combining.shared_tasks(by_part, tested=names[-1] if test else "")
        parts = []
        for name, dataset in zip(names, datasets, strict=True):
            if set(dataset.covariates) != set(self.covariates):
                raise InputError(f"{name} has the covariates {dataset.covariates}, and {names[0]} {self.covariates}")
            infos = [combining.as_part(info, name, tasks, keep_source=keep_sources) for info in dataset.infos]
            if test:
                infos = [combining.as_tested(info, is_tested=name == names[-1]) for info in infos]
            parts.append([(i, e.sound_identity()) for i, e in zip(infos, entries_of(dataset.recordings), strict=True)])
        combining.require_joinable(parts, self.covariates)
        infos = [info for part in parts for info, _ in part]
        recordings = Recordings([entry for dataset in datasets for entry in entries_of(dataset.recordings)], infos)
        subgroups = tuple(dict.fromkeys(name for dataset in datasets for name in dataset.subgroups))
        return Dataset(
            "+".join(names),
            tasks,
            infos,
            recordings,
            covariates=self.covariates,
            subgroups=subgroups,
            channels=_common([dataset.channels for dataset in datasets]),
            spellings={name: text for dataset in reversed(datasets) for name, text in dataset.spellings.items()},
            warnings=tuple(dict.fromkeys(warning for dataset in datasets for warning in dataset.warnings)),
        )

    def batches(
        self,
        batch_size: int,
        *,
        seconds: float,
        sample_rate: int,
        folds: combining.Values | None = None,
        seed: int = 0,
        shuffle: bool = True,
        epochs: int = 1,
        channels: Names | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Yields dicts of NumPy arrays, all of one shape, for a training loop of your own.

        A batch has `audio` `(batch, time)`, padded with zeros, and its true `length`; `labels` by task, as class
        indices or numbers; `masks` by task, false where the label is missing; each row's `index` in the data set; and
        `valid`. The rows that fill the last batch are not valid, and are masked. With further channels, it also has
        `channels` by name, cut as `audio` is, and `channel_masks`, false where a 0 stands for a gap or padding.

        Args:
            batch_size: Rows in a batch.
            seconds: Length of a row.
            sample_rate: In Hz. Recordings are resampled to it.
            folds: Those to draw from. By default, all but `test` and `excluded`.
            seed: Fixes the order and the excerpts.
            shuffle: False keeps the order, and takes each recording's start instead of a random excerpt.
            epochs: Passes over the recordings.
            channels: The further channels to give. By default, the data set's `channels`.
        """
        shape = batch_size, round(seconds * sample_rate)
        if min(*shape, sample_rate, epochs) < 1:
            raise InputError(f"cannot make {epochs} epochs of {batch_size} rows of {seconds} s at {sample_rate} Hz")
        if folds is None and not (folds := {info.fold for info in self.infos} - {"test", "excluded"}):
            raise InputError(f"{self.name}: has nothing to train on; to draw from the test fold, give folds='test'")
        indices, rng = combining.choose(self.infos, fold=folds), np.random.default_rng(seed) if shuffle else None
        epoch = functools.partial(exports.make_batches, self.recordings, self.tasks, indices, shape, sample_rate, rng)
        names = self.channels if channels is None else [name.lower() for name in as_names(channels)]
        return (batch for _ in range(epochs) for batch in epoch(names))

    def cv(self, task: str | None = None, *, by: str = "fold") -> Folds:
        """Returns folds 0-4 as scikit-learn's `cv=`: a list of pairs of indices to train on and to score.

        The `test` fold is in no pair, and `cross_val_predict` needs every row to be in one. So give that function only
        the rows that the result lists: `cross_val_predict(model, X[cv.rows], y[cv.rows], cv=cv)`.

        Args:
            task: Recordings without a label for it are in no pair. By default it is the main task, if there is one.
            by: "source" holds out each source instead.
        """
        found = combining.find_task(self.tasks, task) if task or self.tasks else None
        folds = Folds(exports.make_cv(self.infos, found.name if found and not found.is_per_frame else None, by))
        if unused := len(self) - len(folds.rows):
            _log.warning(
                "%s: cv() leaves out %d recordings that are outside folds 0-4 or have no label; "
                "give cross_val_predict only X[cv.rows] and y[cv.rows]",
                self.name,
                unused,
            )
        return folds

    def to_manifest(self) -> str:
        """Returns CSV of each file's patient, fold and labels. As `--labels`, it gives this data set again.

        It has a row per recording, and a column for each task, covariate and subgroup. If one person has several IDs,
        a column `same_person_as` links them. The last column, `hsjax_manifest`, holds the format's version. Text that
        a sheet's reader would change, such as two spaces in a row, is encoded as in a URL. Each file or row that was
        left out has a row too.
        """
        return format_manifest(self.infos, self.tasks, (*self.covariates, *self.subgroups), self.left_out)

    def to_frame(self, *, audio: bool = False) -> "pd.DataFrame":
        """Returns a row per recording, with a column per task. `audio` adds waveforms, `sample_rate` and channels."""
        frame = exports.make_frame(self.infos, self.tasks)
        if not audio:
            return frame
        recordings = list(self.recordings)
        frame = frame.assign(audio=[r.audio for r in recordings], sample_rate=[r.sample_rate for r in recordings])
        if taken := [name for name in self.channels if name in frame]:
            raise InputError(f"{self.name}: the channel {taken[0]!r} has the name of a column; read it under another")
        return frame.assign(**{name: [r.channel(name) for r in recordings] for name in self.channels})
