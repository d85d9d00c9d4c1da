"""Keys that another key makes void, and the shipped scenarios, of which none may warn."""

import pytest

from dtmec_ray import InputWarning
from dtmec_ray.core.registry import shipped_scenarios
from dtmec_ray.studies.loading import shipped_studies
from tests.support.helpers import ROOT, cli, inspected, world_of

OWN_MAP = ROOT / "examples" / "own_map"
TASKS, TRACES = {"tasks": OWN_MAP / "tasks.csv"}, {"traces": OWN_MAP / "walks.csv"}
LOSSES = {"air_channel": [[0, 80], [9000, 120]]}


@pytest.mark.parametrize("base", ["paper", "fleet"])
@pytest.mark.parametrize(
    ("beside", "key", "value"),
    [
        (TASKS, "task_mbit", 7),
        (TASKS, "task_deadline_s", 1),
        (TRACES, "mean_speed_mps", 9),
        (TRACES, "heading_noise_rad", 0),
        (LOSSES, "uav_altitude_m", 30),
        (LOSSES, "carrier_hz", 1e9),
        ({"devices": []}, "device_kappa", 1e-20),
    ],
)
def test_a_void_key_is_warned_of(recwarn, base, beside, key, value):
    world_of(base=base, **beside)
    assert not [warning for warning in recwarn if "has no effect" in str(warning.message)]
    with pytest.warns(InputWarning, match=f"{key}: has no effect"):
        world_of(base=base, **beside, **{key: value})


@pytest.mark.parametrize("name", shipped_scenarios())
def test_no_shipped_scenario_warns(name):
    assert inspected(name)["stderr"] == ""


@pytest.mark.parametrize(
    "study",
    [*shipped_studies(), *sorted(ROOT.glob("examples/[ou]*/study.yaml")), ROOT / "examples/own_learner/paper.yaml"],
    ids=lambda study: study if isinstance(study, str) else study.parent.name,
)
def test_no_shipped_study_or_example_warns(tmp_path, study, monkeypatch):
    monkeypatch.setattr(
        "dtmec_ray.cli.running.time_pending_work", lambda pending: ({}, 0.0, [])
    )  # That would take minutes.
    outcome = cli("run", study, "--dry-run", "--out", tmp_path, "--set=seeds=0")
    assert (outcome.code, outcome.err) == (0, "")
