"""Records what a release of hsjax promises, for `tests/test_releases.py` to check against later code.

usage: PYTHONPATH=CHECKOUT python tests/releases/pin.py OUT [SYSTEM...]

It pins whichever hsjax it imports, so it uses only what every release has. It trains a tiny run of each SYSTEM.
Run it once per release, with the oldest supported dependencies, and do not edit what it wrote:

    interface.json  public names with their signatures, the modules that define them, flags and presets
    answers.json    what the runs and the shipped model give for the two `recordings`
    <system>/       a run folder, without its plots and logs
    *.pickle        the loaded runs and an `Embedder`, if the release can pickle them
    stopped/        a run of `SMALL` as it was after two of its epochs, its front-end cache, and how it went on;
                    also a pickled `Dataset`. If OUT exists, only this is added.

| Folder | Commit | Systems |
|---|---|---|
| 0.1 | 1a25588, which also needs `grain` | panet murmur |
| 0.2 | dd2aba9 | murmur |
| 0.3 | c49cb33 | lcacnn murmur probe |
| 0.4 | the one that added its folder | findings lcacnn probe |
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import os
import pickle
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import soundfile
from absl import flags
from flax import nnx

import hsjax
from hsjax import cli, data, systems, training, transforms

SAMPLE_RATE = 4000
# Public names that are documented, but in no `__all__`.
DOCUMENTED = {
    "hsjax.config": ["option"],
    "hsjax.data.cinc2016": ["Cinc2016"],
    "hsjax.data.circor2022": ["Circor2022"],
    "hsjax.data.yaseen": ["Yaseen"],
    "hsjax.evaluation.plots": ["attention_plot", "confusion_plot", "learning_curves", "roc_curves"],
}
UNLISTED_COMMANDS = ["attention"]
# Added to each system's demo preset. A run must learn enough for its answers to depend on its input.
TINY = {
    "panet": "--epochs=40 --learning_rate=0.01 --image_size=16 --n_fft=64 --width=8",
    "murmur": "--epochs=25 --learning_rate=0.02 --width=8 --context_width=8",
    "findings": "--epochs=25 --learning_rate=0.02 --width=8 --context_width=8",
    "lcacnn": "--epochs=15 --learning_rate=0.02 --width=4 --modules=2",
    "cnn_vit": "--epochs=5 --transformer_blocks=1 --transformer_width=8",
    "mcheart": "--epochs=2",
    "feature_cnn": "--epochs=5",
}


@dataclasses.dataclass(frozen=True)
class Levels(training.FrontEnd):
    sample_rate = 2000

    def __call__(self, x, length):
        power = transforms.mel_spectrogram(50 * x, sample_rate=2000, n_fft=64, hop_length=64, n_mels=4)
        return {"levels": power.mean(axis=-1)}


class Linear(nnx.Module):
    def __init__(self, n_outputs, rngs):
        self.dropout, self.out = nnx.Dropout(0.25), nnx.Linear(4, n_outputs, rngs=rngs)

    def __call__(self, levels, *, rngs=None):
        return self.out(self.dropout(levels, rngs=rngs))


@dataclasses.dataclass(frozen=True)
class Small(training.System):
    """A user's own system, whose training state and cache take a few kilobytes."""

    name = "small"

    def build_model(self, shapes, n_outputs, rngs):
        return Linear(n_outputs, rngs)


SMALL = Small(Levels(window_seconds=1.0), training.TrainConfig(epochs=4, batch_size=8, learning_rate=0.1))


def train_small():
    """Trains or resumes `SMALL` in the current folder, and returns each epoch's loss.

    Its positive class is a rare spelling of yes, which releases after 0.3 merge with the usual one.
    """
    Path("study").mkdir()
    cells = ["y", "no", "y", "no", "yes"] * 6
    for number in range(len(cells)):
        soundfile.write(f"study/r{number}.wav", np.random.RandomState(number).randint(-999, 999, 2000, "int16"), 2000)
    Path("study/labels.csv").write_text("file,murmur\n" + "".join(f"r{n},{cell}\n" for n, cell in enumerate(cells)))
    study = data.DataConfig(dataset="folder", data_dir="study", cache_dir="cache", positive_class="yes")
    training.run_experiment(SMALL, training.RunConfig(data=study, workdir="run", folds=("0",), checkpoint_seconds=0))
    return [row["train_loss"] for row in json.loads(Path("run/fold_0/model/metadata.json").read_text())["history"]]


def small_dataset():
    """Returns a data set of two short ramps."""
    infos = [data.RecordInfo(name, name, {"kind": name}, name, "0") for name in "ab"]
    sounds = [data.Recording(info, np.arange(size, dtype=np.float32), 100) for size, info in enumerate(infos, 3)]
    return data.Dataset("ramps", (data.Task("kind", ("a", "b")),), infos, sounds, "two ramps")


def recordings():
    """Returns 8 s of a synthetic heart, without and with a systolic murmur. Neither depends on hsjax."""
    time = np.arange(8 * SAMPLE_RATE) / SAMPLE_RATE
    phase, random = time % 0.82, np.random.RandomState(0)  # NumPy never changes this generator's stream.

    def burst(centre, width):
        return np.exp(-0.5 * ((phase - centre) / width) ** 2)

    heart = 0.5 * burst(0.1, 0.02) * np.sin(2 * np.pi * 50 * time) + 0.004 * random.randn(time.size)
    heart += 0.35 * burst(0.42, 0.014) * np.sin(2 * np.pi * 75 * time)
    tones = np.sin(2 * np.pi * (random.uniform(90, 300, (60, 1)) * time + random.rand(60, 1))).sum(axis=0)
    return np.stack([heart, heart + 0.005 * burst(0.26, 0.06) * tones]).astype(np.float32)


def predictions(classifier):
    """Returns each task's decision for each of the `recordings`."""
    each = [classifier.predict(data.Recording(data.RecordInfo("heart"), x, SAMPLE_RATE)) for x in recordings()]
    return [{task: [d.prediction, d.probabilities] for task, d in decisions.items()} for decisions in each]


def public_objects():
    """Returns each public object by its dotted name."""
    packages = [found.name for found in pkgutil.walk_packages(hsjax.__path__, "hsjax.") if found.ispkg]
    exported = {name: getattr(importlib.import_module(name), "__all__", []) for name in ["hsjax", *packages]}
    return {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module, names in (exported | DOCUMENTED).items()
        for name in names
    }


def describe(objects):
    """Returns the signature of each callable and public method, the value of each constant, and other members."""
    described = {}
    for name, value in objects.items():
        if not callable(value):
            described[name] = f"= {_literal(value)}" if _is_plain(value) else "attribute"
            continue
        described[name] = _signature(value)
        for member in _members(value) if inspect.isclass(value) else ():
            found = getattr(value, member, None)
            is_method = callable(found) and inspect.isroutine(found)
            described[f"{name}.{member}"] = _signature(found) if is_method else "attribute"
    return described


def homes(objects):
    """Returns where each class and function is defined, as a pickle names it."""
    return {
        name: f"{value.__module__}:{value.__qualname__}"
        for name, value in objects.items()
        if hasattr(value, "__qualname__") and value.__module__.startswith("hsjax")
    }


def flags_of(command):
    """Returns the type, default and any choices of each flag of a command, including those that `--help` hides."""
    with mock.patch.object(flags.FlagValues, "__setitem__", autospec=True, side_effect=_DEFINE) as define:
        _help(*command.split())
    defined = [call.args[2] for call in define.call_args_list]
    return {f.name: [f.flag_type(), f.default, *getattr(f.parser, "enum_values", [])] for f in defined}


def presets():
    """Returns the names of the flag files."""
    return sorted(path.stem for path in (Path(hsjax.__file__).parents[1] / "experiments/flags").glob("*.flags"))


_DEFINE = flags.FlagValues.__setitem__


def _help(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        if cli.main([*arguments, "--help"]):
            raise LookupError(f"hsjax {' '.join(arguments)} is not a command")
    return text.getvalue()


def _commands():
    """Lists `train` with every system. `sweep` and `tune` take the same flags of a system, so one serves."""
    names = sorted({*re.findall(r"^  (\w+) ", _help(), re.MULTILINE), *UNLISTED_COMMANDS} - {"train"})
    return [f"{n} panet" if n in ("sweep", "tune") else n for n in names] + [f"train {s}" for s in systems.SYSTEMS]


def _members(cls):
    names = {name for base in cls.__mro__ if base.__module__.startswith("hsjax") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    added_by_scikit_learn = r"set_\w+_request"
    return sorted(n for n in names if n == "__call__" or not re.fullmatch(rf"_.*|{added_by_scikit_learn}", n))


def _is_plain(value):
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _literal(value):
    """Returns Python's text for a plain value, a hash for a long one, and otherwise the object's name."""
    if not _is_plain(value):
        return getattr(value, "__name__", type(value).__name__).strip("<>")
    return repr(value) if len(repr(value)) < 200 else f"sha256_{hashlib.sha256(repr(value).encode()).hexdigest()[:16]}"


class _Text(str):
    __repr__ = str.__str__


def _signature(function):
    if inspect.isclass(function) and inspect.isfunction(function.__init__):  # A metaclass may hide the parameters.
        function = function.__init__.__get__(function)
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A subclass of a built-in type has none.
        return "attribute"
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else _Text(_literal(p.default)))
        for p in parameters
    ]
    return str(inspect.Signature(bare))


def _write(path, sections):
    """Writes JSON with a line per entry."""
    blocks = []
    for section, entries in sections.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        blocks.append(f" {json.dumps(section)}: {{\n" + ",\n".join(lines) + "\n }")
    Path(path).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def _train(system):
    """Trains in the current folder, so that no absolute path is stored."""
    arguments = ["--preset=demo", "--simulated_subjects=40", f"--workdir={system}", *TINY.get(system, "").split()]
    if cli.main(["train", system, *arguments]):
        raise SystemExit(f"{system}: training failed")
    for pattern in "*.png", "*.svg", "*tfevents*", ".lock":
        for path in list(Path(system).rglob(pattern)):
            path.unlink()


def _pickle(name, value):
    try:
        pickled = pickle.dumps(value)
        pickle.loads(pickled)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        print(f"this release cannot pickle {name}: {error}")
    else:
        Path(f"{name}.pickle").write_bytes(pickled)


def _pin_stopped_run(out):
    checkpoints = importlib.import_module("hsjax.training.checkpoints")
    save, clutter = checkpoints.save, shutil.ignore_patterns("*.lock", "tensorboard", "1")

    def save_and_copy(folder, *state):
        save(folder, *state)
        if folder.name == "2":
            for name in "run", "cache/front_ends":
                shutil.copytree(name, out / name, ignore=clutter)

    copying = mock.patch.object(checkpoints, "save", save_and_copy)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), copying:
        losses = train_small()
    (out / "answers.json").write_text(json.dumps({"jax": jax.__version__, "losses": losses}) + "\n")
    _pickle(out / "dataset", small_dataset())


def main(out, *trained):
    """Writes the pins."""
    if not Path(out).exists():
        _pin_interface_and_runs(out, trained)
    _pin_stopped_run(Path(out, "stopped").absolute())


def _pin_interface_and_runs(out, trained):
    objects = public_objects()
    interface = {"names": describe(objects), "homes": homes(objects), "presets": dict.fromkeys(presets(), True)}
    interface |= {f"hsjax {command}": flags_of(command) for command in _commands()}
    answers = {"runs": {}, "functions": {}}
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as scratch:
        os.environ["HSJAX_CACHE"] = cache
        with contextlib.chdir(scratch):
            for system in trained:
                _train(system)
                classifier = systems.load_classifier(system)
                answers["runs"][system] = predictions(classifier)
                _pickle(system, classifier)  # After use, it also holds what it has cached.
            for name in sorted({"embed", "murmur_probability"} & {*hsjax.__all__}):
                values = getattr(hsjax, name)(recordings(), sample_rate=SAMPLE_RATE)
                answers["functions"][name] = np.asarray(values, float).round(7).tolist()
            if "Embedder" in hsjax.__all__:
                _pickle("embedder", hsjax.Embedder(sample_rate=SAMPLE_RATE))
            _write("interface.json", interface)
            _write("answers.json", answers)
        shutil.copytree(scratch, out)


if __name__ == "__main__":
    main(*sys.argv[1:])
