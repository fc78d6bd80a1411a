"""Each option of each system changes what is computed, or gets a warning."""

import functools
import hashlib
import re
import typing

import jax
import numpy as np
import pytest
from flax import nnx

from hsjax import InputError, cli, data, systems, training
from hsjax.compat.stored_runs import SWITCHES, upgrade_description, with_stored_switches
from hsjax.config import flatten, override, walk
from hsjax.data.records import DIAGNOSIS, MURMUR, OUTCOME
from hsjax.presets import preset_file
from hsjax.training.inputs import front_ends
from hsjax.training.inputs.front_ends import window_starts
from hsjax.training.loop.fitting import learning_rate
from hsjax.training.objectives import slices_of
from hsjax.training.runs.plan import unused_option_warnings, unused_options

# The trainer reads these itself, whatever the system. Its own tests cover them.
OF_THE_TRAINER = {
    "batch_size", "micro_batch_size", "precision", "keep", "patience", "validate_every", "secondary_weight",
    "example_megabytes", "threshold_data", "label_smoothing", "front_end_in_step", "augment", "augment_probability",
    "augmented_copies", "source_exponent",
}  # fmt: skip
INFOS = [
    data.RecordInfo("", labels={"murmur": murmur, "outcome": outcome, "diagnosis": outcome.lower()}, site="AV")
    for murmur, outcome in [("Present", "Abnormal"), ("Unknown", "Normal"), ("Absent", "Normal")]
]
OTHER_VALUES = {"wavelet": "sym4", "blocks": 16, "feature_id": 8, "max_stretch": 1.2, "window_overlap": 0.9}
OTHER_VALUES["embeddings"] = "embeddings.csv"


def other_systems(system, field, value):
    if typing.get_origin(field.type) is typing.Literal:
        values = [choice for choice in typing.get_args(field.type) if choice != value]
    elif field.name in OTHER_VALUES or field.type is bool:
        values = [OTHER_VALUES.get(field.name, not value)]
    else:
        values = [own for own in (field.type(value / 2), 2 * value, field.type(0.5), field.type(1)) if own != value]
    for own in values:
        try:
            yield override(system, {field.name: own})
        except InputError:
            continue


def program(function, *arguments):
    closed = jax.make_jaxpr(function)(*arguments)
    constants = b"".join(np.asarray(c).tobytes() for c in closed.consts if isinstance(c, np.ndarray))
    return re.sub(r"0x[0-9a-f]+", "", str(closed)), hashlib.sha256(constants).hexdigest()


@functools.cache
def front_end_program(front_end):
    x = np.zeros(round((front_end.window_seconds or 4) * front_end.sample_rate), np.float32)
    text = front_ends._run.lower(front_end, x[None], np.array([len(x)]))
    return text.as_text(), {key: np.ones((2, *v.shape[1:]), v.dtype) for key, v in text.out_info.items()}


def behaviours(system, tasks):
    """Yields all that a system computes, the cheapest first."""
    objectives, front_end = [system.objective(task) for task in tasks], system.front_end
    targets = [np.stack([own.targets(info) for info in INFOS]) for own in objectives]
    yield [(t.tolist(), own.weights(t).tolist(), repr(own.rule)) for own, t in zip(objectives, targets, strict=True)]
    yield [learning_rate(system.training, epoch) for epoch in (0.1, 2.5, 4.5)]
    yield [window_starts(front_end, n, 100) for n in (130, 300, 10**6)], front_end.window_seconds
    params = {"stem.kernel": np.ones((2, 2), np.float32), "head.kernel": np.ones((2, 2), np.float32)}
    yield program(lambda p: system.optimizer(0.1).update(p, system.optimizer(0.1).init(p), p), params)
    text, cached = front_end_program(front_end)
    yield text
    yield program(system.select, cached)
    inputs = system.select(cached) | {key: np.stack([v] * 2) for key, v in system.context(INFOS[0]).items()}
    shapes, joined = {key: value.shape[1:] for key, value in inputs.items()}, np.hstack(targets)[:2]
    labels = {key: np.stack([value] * 2) for key, value in front_end.annotate(data.simulate(0), 0).items()}
    yield program(system.augment, jax.random.key(0), inputs | labels, joined)
    if isinstance(system, systems.ProbeSystem):
        yield system.expand(inputs["features"], training.TrainingSet([], objectives, None, None)).scalings[0].tolist()
    model = nnx.eval_shape(lambda: system.build_model(shapes, slices_of(objectives)[-1].stop, nnx.Rngs(0)))
    graph, state = nnx.split(model)

    def loss(state, inputs):
        batch = training.Batch(inputs, joined, np.ones_like(joined), objectives)
        return system.loss(nnx.merge(graph, state, copy=True), batch, nnx.Rngs(0))

    yield program(loss, state, jax.eval_shape(system.augment, jax.random.key(0), inputs | labels, joined)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name == "findings")) for name in systems.SYSTEMS]
)
def test_each_option_has_an_effect_or_gets_a_warning(name):
    system, run = systems.load_preset(name, "demo")
    tasks = (MURMUR, OUTCOME) if run.data.simulated_task == "murmur" else (DIAGNOSIS,)
    before, ignored = list(behaviours(system, tasks)), []
    for field, value in walk(system):
        if field.name in OF_THE_TRAINER or field.name in SWITCHES:
            continue
        for changed in list(other_systems(system, field, value))[:1]:
            is_warned = any(w.startswith(f"--{field.name} ") for w in unused_option_warnings(changed, run, tasks))
            if not is_warned and all(a == b for a, b in zip(before, behaviours(changed, tasks), strict=True)):
                ignored.append(field.name)
    assert ignored == []


@pytest.mark.parametrize("name, preset", [path.stem.rsplit("_", 1) for path in sorted(preset_file("").glob("*.flags"))])
def test_a_preset_sets_no_unused_option(name, preset):
    system, run = systems.load_preset(name, preset)
    is_circor = run.data.dataset == "circor2022" or run.data.simulated_task == "murmur"
    tasks = (MURMUR, OUTCOME) if is_circor else (DIAGNOSIS,)
    assert unused_option_warnings(system, run, tasks) == []
    assert set(unused_options(system, tasks)) <= {*flatten(system), *flatten(run)}


@pytest.mark.parametrize(
    "name, options",
    [
        ("murmur", {"mixup_alpha": 0.4}),
        ("probe", {"epochs": 3}),
        ("panet", {"patience": 2}),
        ("mcheart", {"murmur_weight": 5.0}),
        ("lcacnn", {"threshold_data": "training"}),
    ],
)
def test_an_unused_option_is_named(name, options):
    (warning,) = unused_option_warnings(override(systems.SYSTEMS[name], options), training.RunConfig(), [DIAGNOSIS])
    assert warning.startswith(f"--{next(iter(options))} has no effect on {name}: ")


def test_the_murmur_system_clips_its_gradient():
    """Adam and Muon undo the scale of one step, so clipping shows in the second."""
    params, steps = {"head.kernel": np.zeros((1, 1), np.float32)}, []
    for clip_norm, first in (1.0, 100.0), (0.0, 1.0), (0.0, 100.0):
        optimizer = override(systems.MurmurSystem(), {"clip_norm": clip_norm}).optimizer(0.1)
        _, state = optimizer.update({"head.kernel": params["head.kernel"] + first}, optimizer.init(params), params)
        steps.append(
            optimizer.update({"head.kernel": params["head.kernel"] - 1}, state, params)[0]["head.kernel"].item()
        )
    assert steps[0] == pytest.approx(steps[1]) and steps[0] != pytest.approx(steps[2], rel=0.1)


def test_former_switches_are_on_unlisted_and_still_parse(capsys):
    with pytest.raises(SystemExit):
        cli.main(["train", "murmur", "--help"])
    listed, options = capsys.readouterr().out, flatten(systems.MurmurSystem())
    assert "frame_weight" in listed and not any(name in listed for name in SWITCHES)
    assert all(options[name] for name in SWITCHES)
    (off,) = cli.flags.parse_flags("", [f"--no{name}" for name in SWITCHES], systems.MurmurSystem())
    stored = upgrade_description({"system": "murmur", "system_options": {}})
    assert with_stored_switches(systems.MurmurSystem(), stored) == off
