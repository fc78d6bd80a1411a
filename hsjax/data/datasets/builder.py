"""The TFDS builder that all published data sets share. It stores ArrayRecord files and needs no TensorFlow."""

import abc
import contextlib
import dataclasses
import functools
import importlib
import io
import itertools
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from hsjax.compat.fingerprints import published_fingerprints_on_windows
from hsjax.data.dataset import Dataset
from hsjax.data.identity import Entry, Recordings, hash_json, recording_identity
from hsjax.data.records import DEVELOPMENT_FOLDS, LazyRecordings, RecordInfo, Recording, Task
from hsjax.errors import InputError, require
from hsjax.io.cache.entries import CacheEntry, cache_root
from hsjax.io.cache.sources import as_folder
from hsjax.io.notices import root_logger_kept
from hsjax.io.storage import hash_files

_log = logging.getLogger(__name__)
UNSTORED = "murmur_grade", "is_loudest_site"  # The stored format has no place for them.
_SCALARS = {f.name: f.type for f in dataclasses.fields(RecordInfo) if f.name not in ("labels", "columns", *UNSTORED)}
_SIGNAL_SHAPES = {"audio": (None,), "segments": (None, 3), "ecg": (None,)}
_ARRAY_RECORD, _STAMP = tfds.core.FileFormat.ARRAY_RECORD, "fingerprint.txt"
_PICKLED = "source", "folder", "files", "fingerprint", "_cache", "_entry", "_options"
_windows_fingerprints = published_fingerprints_on_windows  # Pickled data sets hold it under this name.


class HeartSoundBuilder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Builds a data set from its publisher's layout. The result is cached by the content of the files.

    Args:
        source: A folder, a zip archive or its URL. Defaults to the publisher's URL.
        cache_dir: Where downloads and the built data set go.
        data_dir: TFDS's own folder, to build in instead of the cache. Once built, it opens without the source.
        **options: TFDS's `version`, `config` and `file_format`.
    """

    VERSION = tfds.core.Version("1.0.0")
    TASKS: ClassVar[tuple[Task, ...]]
    URL: ClassVar[str]
    DOWNLOADABLE: ClassVar[bool] = True
    LAYOUT: ClassVar[str]
    FIRST_FOLDS: ClassVar[str] = ""  # The hash of the released folds, for which a fingerprint covers the files alone.

    def __init__(
        self,
        source: str | os.PathLike[str] = "",
        *,
        cache_dir: str | os.PathLike[str] = "",
        data_dir: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self.source, self._cache = os.fspath(source) or self.URL, cache_root(cache_dir)
        file_format = tfds.core.FileFormat.from_value(options.pop("file_format", None) or _ARRAY_RECORD)
        self._entry: CacheEntry | None = None
        if not data_dir:
            self._entry = CacheEntry(self._cache, "datasets", self.fingerprint)
            data_dir = self._entry.path if file_format == _ARRAY_RECORD else self._entry.path / file_format.value
        self._open(data_dir=os.fspath(data_dir), file_format=file_format, **options)
        if source:
            self._require_same_files()

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as each of Grain's workers gets, opens the built data set without reading the source again."""
        return {name: value for name, value in vars(self).items() if name in _PICKLED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open(**self._options)

    def _open(self, **options: Any) -> None:
        self._options = options
        with root_logger_kept():
            super().__init__(**options)

    @functools.cached_property
    def folder(self) -> Path:
        """The source, downloaded and unpacked."""
        if self.source == self.URL and not self.DOWNLOADABLE:
            raise InputError(f"{self.name} is not published as a zip; unpack it from {self.URL} and pass --data_dir")
        return as_folder(self.source, self._cache)

    @functools.cached_property
    def files(self) -> list[Path]:
        """What `find_files` lists."""
        files = self.find_files(self.folder)
        if not any(path.suffix.lower() == ".wav" for path in files):
            raise InputError(f"{self.source}: no {self.name} recordings found; expected {self.LAYOUT}")
        return files

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the files and the folds. It names the built copy in the cache, and needs no decoding."""
        return hash_files(self.files) + self._changed_folds

    @property
    def _changed_folds(self) -> str:
        folds = hash_json([self.published_folds(), self.published_groups()])
        return "" if folds == self.FIRST_FOLDS else f"-{folds}"

    @abc.abstractmethod
    def find_files(self, folder: Path) -> list[Path]:
        """Lists every file that `read` depends on, in a fixed order."""

    @abc.abstractmethod
    def read(self) -> Iterator[Recording]:
        """Reads the recordings of `self.files`."""

    @abc.abstractmethod
    def published_folds(self) -> dict[str, str]:
        """Returns the fold of every subject in the published data set."""

    def published_groups(self) -> dict[str, str]:
        """Returns the group of every subject, if a table gives it."""
        return {}

    def complete(self, infos: list[RecordInfo]) -> list[RecordInfo]:
        """Fills in `columns` and the `UNSTORED` fields."""
        return infos

    def read_annotation(self, name: str, seconds: float) -> np.ndarray | None:
        """Returns a recording's segments, if they come from files that only some copies of the data set have."""
        return None

    def load(self) -> Dataset:
        """Builds the data set unless it is cached, and warns of subjects that it lacks or leaves out."""
        recordings = self._stored() if _has_array_record() else list(self._read_checked())
        infos, entries = [], []
        for index, recording in enumerate(recordings):
            annotation = self.read_annotation(recording.info.name, len(recording.audio) / recording.sample_rate)
            infos.append(recording.info)
            entries.append(Entry(recordings, index, recording_identity(recording), annotation))
        infos = self.complete(infos)
        order = sorted(range(len(infos)), key=lambda i: infos[i].name)

        published, present = self.published_folds(), {info.subject for info in infos}
        for folds, label in (DEVELOPMENT_FOLDS, "folds 0-4"), (("test",), "the test fold"):
            expected = {subject for subject, fold in published.items() if fold in folds}
            self._warn(expected - present, f"of the {len(expected)} subjects of {label} are missing")
        self._warn(present - set(published), "subjects are not in the published data set and are left out")
        infos = [infos[i] for i in order]
        on_windows = None if self._changed_folds else functools.partial(_windows_fingerprints, self.files)
        in_order = Recordings([entries[i] for i in order], infos)
        return Dataset(self.name, self.TASKS, infos, in_order, self.fingerprint, windows_fingerprints=on_windows)

    def download_and_prepare(self, *, download_config: Any = None, **options: Any) -> None:
        """As TFDS's, but the cache is shared between processes and repaired, and TFDS's cloud bucket is never asked."""
        config = dataclasses.replace(download_config or tfds.download.DownloadConfig(), try_download_gcs=False)
        prepare = functools.partial(super().download_and_prepare, download_config=config, **options)
        # TFDS prints that it is downloading, whatever it does. A real download has its own progress bar.
        with root_logger_kept(), contextlib.redirect_stdout(io.StringIO()):
            if self._entry and config.download_mode == tfds.GenerateMode.REUSE_DATASET_IF_EXISTS:
                self._entry.read_or_build(_require_whole, lambda _: prepare(), part=Path(self.data_dir))
            else:
                prepare()
            if not self.info.splits:  # Another process built it after this builder had looked.
                self.info.read_from_directory(self.data_dir)

    def as_dataset(self, *arguments: Any, **options: Any) -> Any:
        """As TFDS's. It is what `tfds.load` returns, and the only call that needs TensorFlow."""
        require("tensorflow", "unlike tfds.data_source, tfds.load")
        return super().as_dataset(*arguments, **options)

    def _as_dataset(
        self, split: Any, decoders: Any = None, read_config: Any = None, shuffle_files: bool = False
    ) -> Any:
        if self.info.file_format != _ARRAY_RECORD:
            return super()._as_dataset(split, decoders, read_config, shuffle_files)
        return _as_tf_dataset(self, split, decoders, read_config or tfds.ReadConfig(), shuffle=shuffle_files)

    def _stored(self) -> Sequence[Recording]:
        self.download_and_prepare()
        self._require_same_files()
        return LazyRecordings(_Reader(self.data_dir, self.TASKS), range(self.info.splits["all_folds"].num_examples))

    def _require_same_files(self) -> None:
        """Refuses a TFDS folder that was built from other files. Outside the cache, its name does not show that."""
        stamp = self.data_path / _STAMP
        if stamp.exists() and stamp.read_text() != self.fingerprint:
            raise InputError(
                f"{self.data_dir}: was built from other files than those of {self.source}; "
                "delete it, or choose another data_dir"
            )

    def _read_checked(self) -> Iterator[Recording]:
        names, advice = set(), f"expected one copy of {self.LAYOUT}"
        for recording in self.read():
            if recording.info.name in names:
                raise InputError(f"{self.source}: holds {recording.info.name} twice; {advice}")
            names.add(recording.info.name)
            yield recording
        if not names:
            raise InputError(f"{self.source}: holds no labelled recording; {advice}")

    def _warn(self, subjects: set[str], problem: str) -> None:
        if subjects:
            _log.warning("%s: %d %s, such as %s", self.source, len(subjects), problem, ", ".join(sorted(subjects)[:3]))

    def _info(self) -> tfds.core.DatasetInfo:
        kinds: dict[Any, Any] = {str: np.str_, bool: np.bool_, float: np.float32}
        features = {
            **{name: kinds[kind] for name, kind in _SCALARS.items()},
            **{task.name: tfds.features.ClassLabel(names=task.classes) for task in self.TASKS},
            **{
                name: tfds.features.Tensor(shape=shape, dtype=np.float32, encoding="bytes")
                for name, shape in _SIGNAL_SHAPES.items()
            },
            "sample_rate": np.int32,
        }
        kind = _CachedInfo if self._entry else _LocalInfo
        return kind(builder=self, description=self.__doc__, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        _log.info("%s: reading %s, to keep a copy that opens quickly", self.name, self.folder)
        (self.data_path / _STAMP).write_text(self.fingerprint)
        return {"all_folds": self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for recording in self._read_checked():
            info = recording.info
            yield info.name, {
                **{name: getattr(info, name) for name in _SCALARS},
                **{task.name: info.labels.get(task.name, -1) for task in self.TASKS},
                **{name: getattr(recording, name) for name in (*_SIGNAL_SHAPES, "sample_rate")},
            }  # fmt: skip


def _has_array_record() -> bool:
    """Tells whether ArrayRecord is installed. It has no wheel for Windows, where a data set stays in memory."""
    try:
        importlib.import_module("array_record")
    except ImportError:
        return False
    return True


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Does nothing: TFDS's cloud bucket holds none of these data sets, and asking it stalls without a network."""


class _CachedInfo(_LocalInfo):
    def read_from_directory(self, dataset_info_dir: Any) -> None:
        """Passes over a damaged build, which would stop the builder's constructor. Preparing then replaces it."""
        try:
            _require_whole(dataset_info_dir)
        except ValueError:
            return
        super().read_from_directory(dataset_info_dir)


def _require_whole(folder: Path) -> None:
    """Raises `ValueError` unless a build's description can be read, and so can the end of each ArrayRecord file."""
    try:
        built = tfds.builder_from_directory(folder)
        can_read = built.info.file_format == _ARRAY_RECORD and _has_array_record()
        for name, split in built.info.splits.items() if can_read else ():
            records = built.as_data_source(split=name)
            for end in itertools.accumulate(split.shard_lengths):
                records[end - 1]
    except Exception as error:  # TFDS, protobuf and ArrayRecord raise many types.
        raise InputError(f"{folder}: the built data set is damaged ({error})") from error


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Reads a built data set's records. It pickles as its folder alone."""

    folder: str
    tasks: Sequence[Task]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self.folder, self.tasks)

    @functools.cached_property
    def _source(self) -> Any:
        with root_logger_kept():
            return tfds.builder_from_directory(self.folder).as_data_source(split="all_folds")

    def __call__(self, index: int) -> Recording:
        example = self._source[index]
        scalars: dict[str, Any] = {
            n: example[n].decode() if kind is str else example[n] for n, kind in _SCALARS.items()
        }
        labels = {task.name: task.classes[example[task.name]] for task in self.tasks if example[task.name] >= 0}
        signals = {name: example[name] for name in _SIGNAL_SHAPES}
        return Recording(RecordInfo(labels=labels, **scalars), sample_rate=int(example["sample_rate"]), **signals)


def _as_tf_dataset(builder: Any, split: Any, decoders: Any, config: Any, *, shuffle: bool) -> Any:
    """Reads a built split as a `tf.data.Dataset`. TFDS itself reads ArrayRecord files only as a data source.

    `shuffle` and the config's `input_context` act on records, where TFDS's act on files.
    """
    import tensorflow as tf

    if config.add_tfds_id or isinstance(decoders, tfds.decode.PartialDecoding):
        raise InputError("add_tfds_id and PartialDecoding need TFRecord files; give the builder file_format='tfrecord'")
    records = builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)

    def read(index: Any) -> Any:
        # An array of NumPy's own strings would lose a record's trailing zeros.
        record = tf.numpy_function(lambda i: np.array(records[i], object), [index], tf.string)
        return builder.info.features.deserialize_example(tf.ensure_shape(record, ()), decoders=decoders)

    indices = tf.data.Dataset.range(len(records))
    if context := config.input_context:
        indices = indices.shard(context.num_input_pipelines, context.input_pipeline_id)
    if shuffle:
        indices = indices.shuffle(max(len(records), 1), config.shuffle_seed, config.shuffle_reshuffle_each_iteration)
    return indices.map(read)
