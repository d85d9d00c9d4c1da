"""The Python API: what the command line does, with pandas frames for results."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.inputs.frames import with_frames_saved
from dtmec_ray.inputs.live_classes import VARIABLE, save_classes, with_references
from dtmec_ray.inputs.yaml_files import dump_yaml
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.layout import build_world
from dtmec_ray.model.plan import ROUTE_COLUMNS
from dtmec_ray.problems.diten.custom import Policy
from dtmec_ray.problems.diten.envs.batch import GymAgent
from dtmec_ray.problems.fleet.view import FleetPolicy
from dtmec_ray.problems.instance_file import load_instance, save_instance
from dtmec_ray.problems.interface import Case, Solution
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.scenario_file import load_scenario
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, gather
from dtmec_ray.studies.given_plans import CAVEAT, score_files
from dtmec_ray.studies.jobs import default_folder
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.scoring import find_policy, held_out, solutions
from dtmec_ray.studies.survey import warn_if_pointless

Config = str | Path | Mapping[str, Any]
AnyPolicy = str | Path | type[Policy] | Policy | type[FleetPolicy] | FleetPolicy | GymAgent
TableLike = str | Path | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Result:
    """One solved instance: the summary that `dtmec solve` prints, the plan by task, and the route by slot and UAV."""

    summary: dict[str, float]
    plan: pd.DataFrame
    route: pd.DataFrame = field(default_factory=pd.DataFrame)
    caveat: str = ""  # What the summary does not prove.


def instance(scenario: Config = "paper", seed: int = 0, *, out: str | Path | None = None, **changes: Any) -> Instance:
    """Test episode `seed` of a scenario, with `changes` to its keys. `out` saves it as JSON."""
    if seed < 0:
        raise InputError(f"seed: must be 0 or above, not {seed}")
    drawn = build_world(load_scenario(scenario, **changes)).draw("test", seed)
    warn_if_pointless([drawn], "scenario")
    if out is not None:
        save_instance(drawn, out)
    return drawn


def solve(instance: Instance | str | Path, policy: AnyPolicy, allocation: str = "joint", *, seed: int = 0) -> Result:
    """Solve and audit one instance, or an instance file. `seed` drives a policy's random choices."""
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    return _result(_solutions([problem_of(instance).case(instance, seed)], policy, allocation)[0])


def score(
    instance: Instance | str | Path,
    plan: TableLike | None = None,
    route: TableLike | None = None,
    allocation: str | None = None,
) -> Result:
    """Audit a plan made elsewhere, given as CSV or as a frame; for a fleet a route is needed, and enough.

    Powers and frequencies are audited as given; without them `allocation` (default: joint) sets them. A broken rule
    raises `InputError` with its line. The audit cannot tell whether a plan looked ahead.
    """
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path | None] = []
        for name, table in (("plan", plan), ("route", route)):
            if isinstance(table, pd.DataFrame):
                table.to_csv(Path(folder, name), index=False)
                table = Path(folder, name)
            paths.append(None if table is None else Path(table))
        try:
            return _result(score_files(instance, paths[0], paths[1], allocation), CAVEAT)
        except InputError as error:
            raise InputError(str(error).replace(folder + os.sep, "")) from None


def benchmark(
    policy: AnyPolicy,
    scenarios: str | Sequence[str] | None = None,
    *,
    allocation: str | None = None,
    latex: str | Path | None = None,
    cpus: int = 1,
) -> pd.DataFrame:
    """Score a policy on the frozen suite's scenarios of its problem, beside the shipped schemes' stored results.

    A row per scenario and scheme, with 95% intervals. `saving` is the policy's against that scheme, paired by episode.
    """
    from dtmec_ray.reporting.standings import save_latex, standings

    rows = standings(policy, [scenarios] if isinstance(scenarios, str) else scenarios, allocation, cpus)
    if latex is not None:
        save_latex(rows, Path(latex))
    return rows


def evaluate(
    policy: AnyPolicy, scenario: Config = "paper", *, allocation: str = "joint", episodes: int = 50, **changes: Any
) -> pd.DataFrame:
    """Score a policy on the test episodes that studies use, without Ray. A row per episode."""
    if episodes < 1:
        raise InputError(f"episodes: must be 1 or above, not {episodes}")
    cases = held_out(build_world(load_scenario(scenario, **changes)), "test", episodes)
    return pd.DataFrame([{"episode": i} | s.row for i, s in enumerate(_solutions(cases, policy, allocation))])


def run(
    study: Config,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    wait_s: float | None = None,
) -> pd.DataFrame:
    """Run or resume a study and return its `results.csv`. `changes` are dotted keys, as with `--set`.

    The study runs in a process of its own, so a notebook's Ray session and output are left alone.
    A scheme may be, or name as its policy, network or algorithm, any class that the caller has.
    """
    classes: dict[str, type] = {}
    study, changes = with_references(study, classes), with_references(changes, classes)
    out = out or default_folder(load_study(study, changes))
    # Frames are kept in the run folder, so that its config.yaml can be run again.
    kept = Path(out, "inputs") if "://" not in str(out) else None
    study, changes = with_frames_saved(study, kept), with_frames_saved(changes, kept)
    checked = load_study(study, changes)
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(study, Mapping):
            study, changes = Path(folder, "study.yaml"), {}
            study.write_text(dump_yaml(checked.resolved()), encoding="utf-8")
        command = [sys.executable, "-m", "dtmec_ray", "run", f"--out={out}"]
        command += [f"--set={key}={dump_yaml(value, inline=True)}" for key, value in (changes or {}).items()]
        command += [
            f"--{flag}={value}"
            for flag, value in (("address", address), ("cpus", cpus), ("wait", wait_s))
            if value is not None
        ]
        schemes = [scheme for part in checked.parts.values() for scheme in part.schemes]
        named = [name for scheme in schemes for name in (scheme.policy, scheme.network, scheme.algorithm) if name]
        save_classes(named, classes, Path(folder, "classes.pkl"))
        found = os.pathsep.join(os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        environment = os.environ | {"PYTHONPATH": found, VARIABLE: str(Path(folder, "classes.pkl"))}
        said = ""
        with subprocess.Popen(
            [*command, "--", str(study)], stderr=subprocess.PIPE, text=True, env=environment
        ) as process:
            for line in process.stderr or ():
                said += line
                sys.stderr.write(line)
    if process.returncode:
        raise (InputError if process.returncode == 2 else RunError)(said.rpartition("error: ")[2].strip())
    return load_results(out)


def load_results(folder: str | Path) -> pd.DataFrame:
    """The rows of `results.csv`; of an unfinished run, those that exist so far."""
    store = Store(folder)
    return (gather(store) or Tables.load(store)).results


def report(folder: str | Path) -> pd.DataFrame:
    """Rebuild a run's figures, tables and report. Returns its summary with 95% intervals."""
    from dtmec_ray.reporting.report import current_report

    return current_report(Store(folder)).summary


def status(folder: str | Path) -> pd.DataFrame:
    """What is done, running and failed in a run folder."""
    return run_status(Store(folder))


def _solutions(cases: list[Case], policy: AnyPolicy, allocation: str) -> list[Solution]:
    if isinstance(policy, str | Path):
        return list(solutions(cases, find_policy(problem_of(cases[0].instance), str(policy), [Path()]), allocation))
    return list(solutions(cases, policy, allocation))


def _result(solution: Solution, caveat: str = "") -> Result:
    plan = solution.plan
    frames = pd.DataFrame(plan.rows(), columns=plan.columns), pd.DataFrame(plan.route_rows(), columns=ROUTE_COLUMNS)
    return Result(solution.summary, *frames, caveat)
