"""Whole experiments: from systems and data sets to run folders."""

import contextlib
import functools
import logging
import threading
from collections.abc import Mapping
from typing import Any

from hsjax.config import declared_defaults
from hsjax.data import Dataset, load_dataset
from hsjax.errors import InputError
from hsjax.io.cache.entries import cache_root
from hsjax.io.storage import require_folder_renames
from hsjax.signal.numerics import standard_numerics
from hsjax.training.devices import cluster, cpu, jobs
from hsjax.training.devices.mesh import Devices, all_devices
from hsjax.training.inputs.front_ends import blank_windows
from hsjax.training.inputs.window_cache import training_windows
from hsjax.training.loop.trainer import Trainer
from hsjax.training.options import RunConfig
from hsjax.training.runs.description import identity
from hsjax.training.runs.plan import Plan, load_data, make_plan, workdir_of
from hsjax.training.runs.report import write_report
from hsjax.training.splits.protocols import Split
from hsjax.training.system import System

_log = logging.getLogger(__name__)


def run_experiment(system: System, run: RunConfig, dataset: Dataset | None = None) -> dict[str, Any]:
    """Trains and scores the folds that the run folder lacks, and returns the content of its `metrics.json`.

    Folds and seeds train side by side. From then on, the process keeps freed memory for reuse.

    Args:
        system: What to train.
        run: The data, the protocol and the run folder.
        dataset: Recordings to use instead of those that `run` names.

    Raises:
        SystemExit: After SIGTERM, once the state is saved.
    """
    (result,) = run_experiments({"": (system, run)}, dataset).values()
    if isinstance(result, InputError):
        raise result
    return result


@standard_numerics()
@cluster.sharing_reads()
def run_experiments(
    variants: Mapping[str, tuple[System, RunConfig]], dataset: Dataset | None = None
) -> dict[str, dict[str, Any] | InputError]:
    """Runs several experiments side by side, and returns each one's metrics or its error, which stops no other.

    All use the first one's `jobs` and cluster.
    """
    _, first = next(iter(variants.values()))
    for system, run in variants.values():  # A URL is refused before anything is read or written.
        workdir_of(system, run)
        cache_root(run.data.cache_dir)
    cpu.keep_freed_memory()
    cluster.join(first.cluster)
    cluster.require_same({"the list of variants": list(variants)})
    load, stop = functools.cache(load_dataset), threading.Event()
    errors: dict[str, InputError] = {}
    with contextlib.ExitStack() as claims:
        plans, work, last = {}, list[jobs.Job](), list[jobs.Job]()
        for name, (system, run) in variants.items():
            source = run.data.dataset if dataset is None else dataset.name
            _log.info("%s: reading the %s data", name or system.name, source)
            try:
                with cluster.together():
                    whole = load_data(run.data, workdir_of(system, run), load) if dataset is None else dataset
                    plan = make_plan(system, run, whole)
                cluster.require_same(_shared_facts(plan))
                if any(map(_missing, [plan, *_repeats(plan)])):
                    cluster.write_once(functools.partial(require_folder_renames, plan.store.path))
                defaults = declared_defaults(system) | declared_defaults(run)
                claims.enter_context(plan.store.claim(plan.description, defaults))
                plan.store.save_manifest(plan.whole.to_manifest())
                with cluster.together():
                    first_jobs, last_jobs = _jobs_of(name, plan, stop, errors)
                work, last = work + first_jobs, last + last_jobs
                plans[name] = plan
            except InputError as error:
                errors[name] = error
        if work:
            n_models = sum(_count_models(plan) for plan in plans.values())
            configs = [plan.system.training for plan in plans.values()]
            lanes = jobs.plan_lanes(n_models, configs, first.jobs, n_done=n_models - len(work))
            used, present = len(set().union(*lanes)), len(all_devices())
            where = f"{used} of the {present} devices" if used < present else f"{used} device{'s' * (used > 1)}"
            kind = all_devices()[0].device_kind
            _log.info("models to train: %d, %d at a time, on %s (%s)", len(work), len(lanes), where, kind)
            _log.info("compiling the network, which can take a minute the first time")
            jobs.run_side_by_side(work, lanes, stop)
            if last and not stop.is_set():
                jobs.run_side_by_side(last, lanes[:1], stop)
        if stop.is_set():
            _log.info("stopped; the same command resumes the run")
            raise SystemExit(jobs.TERMINATED)
        return {name: errors.get(name) or _report(plans[name]) for name in variants}


def _shared_facts(plan: Plan) -> dict[str, Any]:
    """Returns what the hosts must agree on to take the same steps."""
    facts = identity(plan.description)
    if plan.whole.name == "simulated":  # Its samples differ in their last bits between machines.
        del facts["data_fingerprint"]
    asked = {name: getattr(plan.run, name) for name in ("validation_only", "repeats")}
    return facts | {"folds": [split.name for split in plan.wanted], **asked}


def _repeats(plan: Plan) -> list[Plan]:
    return [] if plan.run.validation_only else list(plan.repeats.values())[: plan.run.repeats - 1]


def _count_models(plan: Plan) -> int:
    return (len(plan.wanted) * (1 + len(_repeats(plan))) + bool(plan.final)) * plan.run.seeds


def _missing(plan: Plan) -> list[Split]:
    final = [plan.final] if plan.final and not plan.store.final().has_model else []
    return [split for split in plan.wanted if not plan.store.fold(split.name).is_scored] + final


def _jobs_of(
    name: str, plan: Plan, stop: threading.Event, errors: dict[str, InputError]
) -> tuple[list[jobs.Job], list[jobs.Job]]:
    """Runs the front end, and returns a job per model that is missing, and any job that must follow them all.

    An error stops the same run's other jobs.
    """
    missing = {part: _missing(part) for part in [plan, *_repeats(plan)]}
    if not any(missing.values()):
        return [], []
    if plan.system.front_end.reads_sound:
        windows = training_windows(plan.system, plan.dataset, plan.used, cache_root(plan.run.data.cache_dir))
    else:
        windows = blank_windows(plan.system.front_end, plan.used)
    trainer = Trainer(plan, windows, f"{name}, " if name else "", lambda: stop.is_set() or name in errors)

    def guarded(job: jobs.Job, devices: Devices) -> None:
        try:
            if name not in errors:
                job(devices)
        except InputError as error:
            errors.setdefault(name, error)
        except jobs.Stopped:
            if name not in errors:
                raise

    work: list[jobs.Job] = []
    for part, splits in missing.items():
        own = trainer if part is plan else trainer.for_repeat(part)
        for split in splits:
            seeds = [functools.partial(own.train_fold, split, number) for number in range(plan.run.seeds)]
            work += seeds if split is plan.final else jobs.followed_by(seeds, functools.partial(own.score_fold, split))
    last = [functools.partial(trainer.finish_final, split) for split in missing[plan] if split is plan.final]
    return [functools.partial(guarded, job) for job in work], [functools.partial(guarded, job) for job in last]


def _report(plan: Plan) -> dict[str, Any] | InputError:
    try:
        write_report(plan)
        return plan.store.metrics()
    except InputError as error:
        return error
