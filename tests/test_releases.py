"""What each release made public or stored still works. `releases/pin.py` recorded it with that release's own code."""

import ast
import dataclasses
import functools
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import hsjax
from hsjax.compat.modules import NEW_PATHS
from hsjax.training.inputs import front_ends
from tests.releases import pin

PINS = Path(pin.__file__).parent
RELEASES = sorted(path.parent.name for path in PINS.glob("*/interface.json"))
UP_TO_0_3 = RELEASES[:3]

# The only exceptions. 0.3 turned four of the murmur system's switches on by default, and its own pins hold them there.
CHANGED_IN_0_3 = {"hsjax.systems.MurmurSystem", "describes", "one_answer", "remove_hum", "weigh_windows"}


@functools.cache
def pinned(release, file):
    return json.loads((PINS / release / f"{file}.json").read_text())


def stored(section):
    return [(release, name) for release in RELEASES for name in pinned(release, "answers")[section]]


public_objects, flags_of = functools.cache(pin.public_objects), functools.cache(pin.flags_of)


def parameters(signature):
    """Returns the names that go by position, those that go by keyword, every default, and any `*` and `**`."""
    given = ast.parse(f"def function{signature}: pass").body[0].args
    positional, keyword_only = [a.arg for a in given.posonlyargs + given.args], [a.arg for a in given.kwonlyargs]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    return (
        positional,
        {a.arg for a in given.args + given.kwonlyargs},
        {name: value and ast.unparse(value) for name, value in zip(positional + keyword_only, defaults, strict=True)},
        {stars for stars, taken in [("*", given.vararg), ("**", given.kwarg)] if taken},
    )


def keeps_name(old, new):
    """Tells whether every use of a name still means the same. It may only have gained optional parameters."""
    if not (old.startswith("(") and new.startswith("(")):
        return old in (new, "attribute")
    (order, keywords, defaults, stars), (new_order, new_keywords, new_defaults, new_stars) = map(parameters, (old, new))
    return (
        (new_order if "*" in stars else new_order[: len(order)]) == order
        and keywords <= new_keywords
        and stars <= new_stars
        and all(default in (None, new_defaults[name]) for name, default in defaults.items())
        and all(default or defaults.get(name, "new") is None for name, default in new_defaults.items())
    )


def keeps_flag(old, new):
    """Tells whether a flag has its type and default, and at least its choices."""
    return old[:2] == new[:2] and set(old[2:]) <= set(new[2:])


def breaks(old, new, keeps):
    return {
        name: f"{was} is now {new.get(name, 'gone')}"
        for name, was in old.items()
        if name not in new or not keeps(was, new[name])
    }


def promised(release, section):
    changed = CHANGED_IN_0_3 if release == "0.2" else ()
    entries = pinned(release, "interface")[section].items()
    return {name: was for name, was in entries if name not in changed}


def assert_none(faults):
    assert not faults, "\n".join(["", *(f"{name}: {fault}" for name, fault in faults.items())])


def find(path):
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_keep_their_signatures(release):
    assert_none(breaks(promised(release, "names"), pin.describe(public_objects()), keeps_name))


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_flags_and_presets(release):
    interface = pinned(release, "interface")
    commands = {key.removeprefix("hsjax "): promised(release, key) for key in interface if key.startswith("hsjax ")}
    broken = {command: breaks(flags, flags_of(command), keeps_flag) for command, flags in commands.items()}
    assert_none({command: flags for command, flags in broken.items() if flags})
    assert set(interface["presets"]) <= set(pin.presets())


@pytest.mark.parametrize("release", RELEASES[2:])  # Pickling has been promised since 0.3.
def test_classes_and_functions_are_found_where_a_pickle_looks(release):
    homes = pinned(release, "interface")["homes"]
    assert_none({name: home for name, home in homes.items() if find(home) is not public_objects().get(name, "gone")})


def test_every_old_module_path_imports():
    assert_none({old: new for old, new in NEW_PATHS.items() if not (find(f"{new}:") and find(f"{old}:"))})


@pytest.mark.parametrize(
    ("function", "is_compatible"),
    [
        (lambda x, rate=2000, *, order=4: 0, True),
        (lambda x, rate=2000, axis=-1, *, floor=0, order=4: 0, True),
        (lambda x=None, rate=2000, order=4: 0, True),
        (lambda audio, rate=2000, *, order=4: 0, False),
        (lambda x, /, rate=2000, *, order=4: 0, False),
        (lambda x, axis=-1, rate=2000, *, order=4: 0, False),
        (lambda x, *, rate=2000, order=4: 0, False),
        (lambda x, rate=4000, *, order=4: 0, False),
        (lambda x, rate, *, order=4: 0, False),
        (lambda x, rate=2000: 0, False),
        (lambda x, rate=2000, *, order=4, floor: 0, False),
        (3, False),
    ],
)
def test_a_broken_signature_is_noticed(function, is_compatible):
    old = {"filter": "(x, rate=2000, *, order=4)"}
    assert (breaks(old, pin.describe({"filter": function}), keeps_name) == {}) == is_compatible


def test_a_broken_flag_is_noticed():
    flags = flags_of("train panet")
    older = {"protocol": flags["protocol"][:3], "seed": flags["seed"]}
    assert breaks(older, flags, keeps_flag) == {}
    others = {"protocol": [*flags["protocol"], "other"], "seed": ["int", 1], "removed": ["int", 0]}
    assert list(breaks(others, flags, keeps_flag)) == list(others)
    with pytest.raises(LookupError, match="not a command"):
        flags_of("removed")


def assert_predicts(classifier, expected):
    for decisions, pinned_decisions in zip(pin.predictions(classifier), expected, strict=True):
        assert decisions.keys() == pinned_decisions.keys()
        for task, (prediction, probabilities) in pinned_decisions.items():
            assert decisions[task] == [prediction, pytest.approx(probabilities, abs=1e-4)]


@pytest.mark.slow
@pytest.mark.parametrize(("release", "system"), stored("runs"))
def test_a_stored_run_and_its_pickle_predict_as_they_did(release, system, tmp_path, monkeypatch):
    expected = pinned(release, "answers")["runs"][system]
    shutil.copytree(PINS / release / system, tmp_path / system)
    monkeypatch.chdir(tmp_path)  # The pickle names its run by a relative path.
    assert_predicts(hsjax.systems.load_classifier(system), expected)
    if (pickled := PINS / release / f"{system}.pickle").exists():
        assert_predicts(pickle.loads(pickled.read_bytes()), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), stored("functions"))
def test_the_default_embedding_and_each_releases_model_give_the_values_they_did(release, name):
    model = None if name == "embed" else "murmur" if release in UP_TO_0_3 else "findings"
    values = getattr(hsjax, name)(pin.recordings(), sample_rate=pin.SAMPLE_RATE, model=model)
    np.testing.assert_allclose(values, pinned(release, "answers")["functions"][name], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("release", sorted(path.parent.name for path in PINS.glob("*/embedder.pickle")))
def test_a_pickled_embedder_gives_the_values_it_did(release):
    values = pickle.loads((PINS / release / "embedder.pickle").read_bytes()).transform(pin.recordings())
    np.testing.assert_allclose(values, pinned(release, "answers")["functions"]["embed"], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_stopped_run_resumes_from_its_state_and_its_cache(release, tmp_path, monkeypatch, caplog):
    expected = pinned(release, "stopped/answers")
    monkeypatch.chdir(shutil.copytree(PINS / release / "stopped", tmp_path / "stopped"))
    if expected["jax"] == jax.__version__:  # A cache's key holds the program's text, which differs between versions.
        monkeypatch.setattr(front_ends, "compute_rows", None)
    with caplog.at_level("INFO", "hsjax"):
        assert pin.train_small() == pytest.approx(expected["losses"], rel=1e-4)
    assert "resumes after epoch 2" in caplog.text
    assert ("keeps the labels that it began with" in caplog.text) == (release in UP_TO_0_3)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_data_set_loads(release):
    loaded, expected = pickle.loads((PINS / release / "stopped/dataset.pickle").read_bytes()), pin.small_dataset()
    assert loaded.infos == expected.infos and loaded.identity == expected.identity and loaded.matches("two ramps")
    assert not dataclasses.replace(loaded, recordings=loaded.recordings[::-1]).matches("two ramps")
