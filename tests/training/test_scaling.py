"""How work is laid over cores and devices."""

import errno
import itertools
import json
import os
import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import jax
import pytest

from hsjax import InputError, systems, training
from hsjax.training import cluster, jobs, mesh

PAGE = Path(__file__).parents[2] / "docs/scaling.md"
CHECK = """
import json, sys
from hsjax import systems, training
from hsjax.cli import flags
from hsjax.training import jobs, mesh
for name, *argv in json.loads(sys.argv[1]):
    _, system = flags.parse_flags("", flags.expand_presets(name, argv), training.RunConfig(), systems.SYSTEMS[name])
    for n_models in 1, 5, 10:
        lanes = jobs.plan_lanes(n_models, [system.training])
        size = mesh.pass_size(system.training, lanes[0])
        used = {device for lane in lanes for device in mesh.data_mesh(size, lane).devices}
        is_full = len(used) == 8 or len(used) == len(lanes) == n_models
        assert is_full and size == system.training.batch_size, (name, argv, n_models, len(used), size)
"""


@pytest.mark.slow
def test_documented_commands_and_paper_presets_keep_whole_batches_and_fill_eight_devices_or_train_all_at_once():
    documented = [shlex.split(words) for words in re.findall(r'hsjax train ([^"#\n`]+)', PAGE.read_text("utf-8"))]
    assert len(documented) >= 4
    commands = json.dumps(documented + [[name, "--preset=paper"] for name in systems.SYSTEMS])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8"}
    result = subprocess.run([sys.executable, "-c", CHECK, commands], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "cores, n_models, limit, expected",
    [(2, 5, 0, 3), (2, 4, 0, 2), (2, 5, 1, 1), (16, 5, 0, 5), (4, 5, 0, 5), (1, 5, 0, 1)],
)
def test_jobs_on_a_cpu(monkeypatch, cores, n_models, limit, expected):
    monkeypatch.setattr(jobs, "count_cores", lambda: cores)
    assert len(jobs.plan_lanes(n_models, [training.TrainConfig()], limit)) == expected


@pytest.mark.parametrize(
    "gigabytes, n_devices, expected", [(None, 1, 8), (16, 1, 32), (16, 2, 64), (80, 1, 64), (0.1, 4, 4)]
)
def test_a_batch_is_split_only_as_far_as_memory_needs(monkeypatch, gigabytes, n_devices, expected):
    device = types.SimpleNamespace(memory_stats=lambda: gigabytes and {"bytes_limit": gigabytes * 2**30})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert mesh.pass_size(training.TrainConfig(batch_size=64, example_megabytes=300), (device,) * n_devices) == expected


@pytest.mark.parametrize("visible, warns", [("0,1,2,3", True), ("2", False)])
def test_idle_gpus_get_a_warning(monkeypatch, caplog, visible, warns):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    cluster.warn_of_idle_gpus()
    assert ("only 1 of this host's 4 GPUs" in caplog.text) == warns


@pytest.fixture
def lanes_on(monkeypatch):
    """Plans for devices of 16 GB, and returns the numbers of each lane's."""

    def plan(n_devices, n_models, megabytes=0, limit=0, platform="gpu", **options):
        stats = {"platform": platform, "memory_stats": lambda: {"bytes_limit": 16 * 2**30}}
        devices = tuple(types.SimpleNamespace(id=number, **stats) for number in range(n_devices))
        monkeypatch.setattr(jax, "local_devices", lambda: devices)
        monkeypatch.setattr(mesh, "all_devices", lambda: devices)
        lanes = jobs.plan_lanes(n_models, [training.TrainConfig(example_megabytes=megabytes)], limit, **options)
        return [[device.id for device in lane] for lane in lanes]

    return plan


@pytest.mark.parametrize(
    "n_devices, megabytes, limit, expected",
    [(1, 0, 0, [0] * 4), (1, 0, 6, [0] * 6), (1, 0, 1, [0]), (1, 150, 6, [0] * 2), (2, 0, 5, [0, 1, 0, 1, 0])],
)
def test_models_share_a_gpu_as_far_as_its_memory_allows(lanes_on, n_devices, megabytes, limit, expected):
    assert lanes_on(n_devices, 10, megabytes, limit) == [[number] for number in expected]


@pytest.mark.parametrize(
    "n_models, megabytes, limit, sizes",
    [
        (5, 0, 0, [1] * 5),
        (3, 0, 0, [2] * 3),
        (5, 0, 2, [4] * 2),
        (5, 300, 0, [8]),  # One model fills a GPU.
        (8, 300, 0, [1] * 8),
        (8, 600, 0, [2] * 4),  # A batch needs two.
    ],
)
def test_teams_on_eight_gpus(lanes_on, n_models, megabytes, limit, sizes):
    lanes = lanes_on(8, n_models, megabytes, limit)
    assert list(map(len, lanes)) == sizes and sum(lanes, []) == list(range(sum(sizes)))


@pytest.mark.parametrize("platform", ["gpu", "cpu"])
def test_more_devices_never_train_fewer_small_models_at_once(lanes_on, platform):
    for n_models, megabytes, limit in itertools.product(range(1, 21), (0, 150), (0, 3)):
        counts = [len(lanes_on(n, n_models, megabytes, limit, platform)) for n in (1, 2, 3, 4, 6, 8, 16)]
        assert counts == sorted(counts), (n_models, megabytes, limit)


def test_finished_models_do_not_change_the_size_of_a_team(lanes_on):
    for n_models, megabytes in itertools.product(range(2, 11), (0, 300, 600)):
        unbroken = lanes_on(8, n_models, megabytes)
        for n_done in range(1, n_models):
            assert lanes_on(8, n_models, megabytes, n_done=n_done) == unbroken[: n_models - n_done]


@pytest.mark.parametrize("platform, hosts, is_kept", [("gpu", 2, False), ("gpu", 1, True), ("tpu", 2, True)])
def test_several_gpu_hosts_keep_no_compiled_programs(monkeypatch, platform, hosts, is_kept):
    settings = {}
    monkeypatch.setattr(jax, "process_count", lambda: hosts)
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    cluster.join(cluster.ClusterConfig())
    assert settings.get("jax_enable_compilation_cache", True) == is_kept


def test_a_mount_that_cannot_rename_folders_is_refused_before_any_work(monkeypatch, tmp_path):
    replace = os.replace

    def as_a_flat_bucket(source, target):
        if Path(source).is_dir() and tmp_path in Path(source).parents:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_a_flat_bucket)
    with pytest.raises(InputError, match="run: its file system cannot rename a folder.*hierarchical namespace"):
        training.run_experiment(systems.BaselineSystem(), training.RunConfig(workdir=str(tmp_path / "run")))
    assert list(tmp_path.iterdir()) == []
