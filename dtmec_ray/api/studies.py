"""Running a study, and reading its folder."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, get_args

import gymnasium as gym
import pandas as pd

from dtmec_ray.api.instances import Config
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.errors import ERROR_FILE_VARIABLE, InputError, RunError
from dtmec_ray.execution.driver import checked_work, run_study
from dtmec_ray.execution.ray_start import environment
from dtmec_ray.execution.workers import Cluster
from dtmec_ray.problems.offloading.forms import with_frames_saved
from dtmec_ray.runs.folder import change_figure_keys, open_study, read_study
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.inventory import read_state, required_state, run_status
from dtmec_ray.runs.outputs import Tables
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import default_folder
from dtmec_ray.studies.loading import Study
from dtmec_ray.user_code.importing import imports_undone, python_path
from dtmec_ray.user_code.live_classes import VARIABLE, save_classes, with_references
from dtmec_ray.user_code.plugins import Plugin

Checkpoints = Literal["selected", "all"]


@imports_undone()
def run(
    study: Config,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    wait_s: float | None = None,
    in_process: bool = False,
    trust: bool = False,
    checkpoints: Checkpoints = "selected",
) -> pd.DataFrame:
    """Run or resume a study in a process of its own, so that a notebook's Ray session and output are left alone.

    Args:
        study: A shipped name, a YAML file, or a mapping. Where it takes `module:Class`, it takes a class too.
        out: The run folder, or an `s3://` URI. The default is `results/runs/NAME`.
        changes: Values by dotted key, as with `--set`.
        address: A Ray cluster to join. By default Ray is started on this machine.
        cpus: The cores for that Ray. The default is all.
        wait_s: How long to wait for a cluster's first worker, in seconds. The default is 900.
        in_process: Run everything in this process instead, without Ray, so that `breakpoint()` and a debugger work.
        trust: Needed for a saved policy that holds a pickle, since loading one can run any code.
        checkpoints: `selected` for the checkpoint of each trial that was best on validation, or `all`.

    Returns:
        The rows of `results.csv`, as from `load_results`.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> len(dtmec_ray.run(study, "example", in_process=True))
    4
    """
    if cpus is not None and (not isinstance(cpus, Integral) or cpus < 1):
        raise InputError(f"cpus: expected an integer of 1 or above, not {cpus!r:.40}")
    _require_known(checkpoints)
    classes: dict[str, Any] = {}
    study = with_references(study, classes)
    changes = with_references(changes, classes)
    out = out or default_folder(read_study(study, changes))
    # DataFrames are saved in the run folder, so that its config.yaml can be run again.
    kept = Path(out, "inputs") if "://" not in str(out) else None
    study = with_frames_saved(study, kept)
    changes = with_frames_saved(changes, kept)
    checked, store = open_study(study, changes, out, trust=trust)
    with tempfile.TemporaryDirectory() as folder:
        classes_file = Path(folder, "classes.pkl")
        _save_classes_of(checked, classes, classes_file)
        if in_process:
            cluster = Cluster(address, cpus, wait_s=wait_s, in_process=True)
            with environment({VARIABLE: str(classes_file)}):
                work = checked_work(checked, store, cluster)
                run_study(work, store, cluster, lambda: _build_report(store))
            return load_results(out, checkpoints=checkpoints)
        with environment({VARIABLE: str(classes_file)}):
            _require_unchanged_constants(checked)
        if isinstance(study, Mapping):
            study = Path(folder, "study.yaml")
            changes = {}
            study.write_text(dump_yaml(checked.resolved()), encoding="utf-8")
        flags = [f"--set={key}={dump_yaml(value, inline=True)}" for key, value in (changes or {}).items()]
        for flag, value in (("out", out), ("address", address), ("cpus", cpus), ("wait", wait_s)):
            if value is not None:
                flags.append(f"--{flag}={value}")
        if trust:
            flags.append("--trust")
        _run_in_a_process([*flags, "--", str(study)], classes_file)
    return load_results(out, checkpoints=checkpoints)


def _references(study: Study) -> list[str]:
    """The names of the study's rules, learners, networks, algorithms and envs, whether built in or not."""
    schemes = [scheme for part in study.parts.values() for scheme in part.schemes]
    named = [name for each in schemes for name in (each.policy, each.learner, each.network, each.algorithm) if name]
    return [*named, *_envs(study)]


def _require_unchanged_constants(study: Study) -> None:
    """`Plugin.find` makes this check. The study's own process cannot, since it lacks the caller's modules."""
    for reference in _references(study):
        if re.fullmatch(r"[\w.]+:\w+", reference):
            Plugin.find(reference, study.folders)


def _save_classes_of(study: Study, classes: dict[str, Any], path: Path) -> None:
    for env in _envs(study):
        if env in gym.registry and not str(gym.spec(env).entry_point).startswith("gymnasium."):
            classes[env] = gym.spec(env)  # The study's processes do not know the envs that this process registered.
    save_classes(_references(study), classes, path)


def _build_report(store: Store) -> None:
    from dtmec_ray.reporting.report import current_report

    current_report(store)


def _run_in_a_process(arguments: list[str], classes_file: Path) -> None:
    error_file = classes_file.with_name("error.txt")
    variables = os.environ | {
        "PYTHONPATH": python_path(),
        VARIABLE: str(classes_file),
        ERROR_FILE_VARIABLE: str(error_file),
    }
    command = [sys.executable, "-m", "dtmec_ray", "run", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=variables) as process:
        for line in process.stderr or ():
            sys.stderr.write(line)
    if error_file.exists():
        raise (InputError if process.returncode == 2 else RunError)(error_file.read_text(encoding="utf-8"))
    if process.returncode == 2:
        raise InputError("the study's process refused its arguments; its output is above")
    if process.returncode:
        raise RunError(f"the study's process ended with the code {process.returncode}; the same call resumes it")


def load_results(folder: str | Path, *, checkpoints: Checkpoints = "selected") -> pd.DataFrame:
    """Read a run's `results.csv`; of an unfinished run, the rows that exist so far.

    Args:
        folder: The run folder, or an `s3://` URI.
        checkpoints: `selected` for the checkpoint of each trial that was best on validation, or `all`.

    Returns:
        A row for each scheme, sweep point, seed, checkpoint and test episode.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", in_process=True)
    >>> list(dtmec_ray.load_results("example")["scheme"])
    ['local', 'local', 'optimal', 'optimal']
    """
    _require_known(checkpoints)
    store = Store(folder)
    state = read_state(store)
    rows = (gather(state).tables if state else Tables.load(store)).results
    return rows if checkpoints == "all" or rows.empty else rows[rows["selected"]].reset_index(drop=True)


def _require_known(checkpoints: str) -> None:
    if checkpoints not in get_args(Checkpoints):
        raise InputError(f"checkpoints: expected 'selected' or 'all', not {checkpoints!r:.40}")


def report(folder: str | Path, changes: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Bring a run's figures, tables and `report.html` up to date, without Ray.

    Args:
        folder: The run folder, or an `s3://` URI.
        changes: Values of `figures.*` keys, as with `--set`. The folder keeps them.

    Returns:
        A row for each scheme and sweep point, with each measure's mean and the limits of its 95% interval.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", in_process=True)
    >>> list(dtmec_ray.report("example")["gap"] > 0.01)
    [True, False]
    """
    from dtmec_ray.reporting.report import current_report

    store = Store(folder)
    change_figure_keys(store, changes or {})
    return current_report(store).summary


def status(folder: str | Path) -> pd.DataFrame:
    """Say what is done, running and failed in a run.

    Args:
        folder: The run folder, or an `s3://` URI.

    Returns:
        A row for each trial and each scheme that does not train.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", in_process=True)
    >>> list(dtmec_ray.status("example")["status"])
    ['done', 'done']
    """
    return run_status(required_state(Store(folder)))


def _envs(study: Study) -> list[str]:
    parts = study.parts.values()
    swept = [env for part in parts for env in part.sweep.get("scenario.env", ())]
    return [env for env in (*(getattr(part.scenario, "env", "") for part in parts), *swept) if env]
