import contextlib
import io
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray.cli.main import main
from dtmec_ray.core.registry import load_scenario, problem_named
from dtmec_ray.problems.diten.solve import POLICIES, DitenCase, solve_cases
from dtmec_ray.problems.offloading.layout import build_world

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
SAMPLES = ROOT / "tests" / "samples"
MEASURES = problem_named("diten").measures(None)
DTMEC = [sys.executable, "-m", "dtmec_ray"]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def cli(*arguments):
    """The command in this process, for what starts no Ray. A traceback fails the test."""
    out, err = io.StringIO(), io.StringIO()
    argv = ["dtmec", *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            return Outcome(stop.code or 0, out.getvalue(), err.getvalue())
    return Outcome(0, out.getvalue(), err.getvalue())


def command(*arguments, expect=0, prefix=(), **options):
    """The command in a process of its own."""
    done = subprocess.run(
        [*prefix, *DTMEC, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options
    )
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return Outcome(done.returncode, done.stdout, done.stderr)


def inspected(scenario, *changes):
    """What `dtmec inspect` prints, by the name of each line, and its standard error."""
    outcome = cli("inspect", scenario, *(f"--set={change}" for change in changes))
    facts = (line.split(":", 1) for line in outcome.out.splitlines())
    return {name: fact.strip() for name, fact in facts} | {"stderr": outcome.err}


def rows(scheme, objective_j, **keys):
    """Rows of results.csv. `objective_j` is [seeds, episodes], or [episodes] for a scheme that does not train."""
    trained = np.ndim(objective_j) == 2
    table = [
        {"scheme": scheme, "seed": seed if trained else None, "episode": episode, "objective_j": j, "energy_j": j}
        for seed, episodes in enumerate(np.atleast_2d(objective_j))
        for episode, j in enumerate(episodes)
    ]
    return pd.DataFrame(table).assign(user_energy_j=1, misses=0, lower_bound_j=10, selected=True, **keys)


def world_of(**keys):
    return build_world(load_scenario(keys))


def wait_for(condition, timeout_s=300, pause_s=0.05):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(pause_s)
    return value


def solved(instance, policy, allocation):
    case = instance if isinstance(instance, DitenCase) else DitenCase(instance)
    return next(solve_cases([case], POLICIES.get(policy, policy), allocation))


@st.composite
def tiny_instances(draw, budgets=False, slots=3, users=2):
    """Small worlds in which every mode, late tasks, deviation and polling all occur."""
    keys = {
        "users": users,
        "slots": slots,
        "area_m": [900, 600],
        "devices": [[200, 100], [700, 500]][: draw(st.integers(0, 2))],
        "hover_points": {"grid": [2, 1]},
        "uav_altitude_m": draw(st.sampled_from([50, 500])),
        "task_mbit": draw(st.sampled_from([5, 60, 100, 250])),
        "uav_kappa": draw(st.sampled_from([1e-26, 2e-30])),
        "uav_hover_power_w": draw(st.sampled_from([0, 0.08, 2])),
        "uav_fly_power_w": draw(st.sampled_from([0.002, 0.11])),
        "deviation_hz": draw(st.sampled_from([0, -3e8, 3.5e9])),
        "poll_bits": draw(st.sampled_from([0, 1e6])),
    }
    if budgets:
        idle_j = keys["uav_hover_power_w"] * 2 * slots * users
        keys["user_budget_j"] = draw(st.sampled_from([None, 0, 0.8, 3]))
        keys["device_budget_j"] = draw(st.sampled_from([None, 0, 1.5]))
        keys["uav_budget_j"] = idle_j + draw(st.sampled_from([0, 0.5, 3]))
    return dtmec_ray.instance(keys, draw(st.integers(0, 1000)))


def saved_controller(policy):
    return policy.controller(problem_named(policy.metadata.problem))


def run_here(study, out, *changes, expect=0):
    """`dtmec run --in-process` in this process, which spares a test the start of Python and of Ray."""
    outcome = cli("run", study, "--out", out, "--in-process", *(f"--set={change}" for change in changes))
    assert outcome.code == expect, outcome.err
    return outcome


def without_figures():
    """For runs in this process whose figures nobody looks at. They take most of a small run's time."""
    return mock.patch("dtmec_ray.reporting.build.all_charts", return_value=[])
