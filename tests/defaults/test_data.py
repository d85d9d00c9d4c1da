"""What may be misread is refused with the key that settles it, and every declared limit holds."""

import importlib
import pkgutil
from pathlib import Path

import annotated_types
import numpy as np
import openpyxl
import pytest
from pydantic import ValidationError

import dtmec_ray
from dtmec_ray.config.schema import Section
from dtmec_ray.problems.offloading.world import deal_tasks
from tests.defaults.running import means, refusal, run, table
from tests.support.helpers import world_of


def test_a_task_file_gives_the_same_result_in_any_order(case):
    case("sorted_tasks")
    run()
    rising_j, falling_j = table("results").groupby("scenario.tasks")["objective_j"].mean()
    assert rising_j == falling_j == pytest.approx(113, rel=0.1)


@pytest.mark.parametrize("count", [3, 4, 9, 50, 1003])
def test_each_task_goes_to_one_split_whatever_the_order(count):
    rng = np.random.default_rng(count)
    rows = rng.integers(1, 20, (count, 3)).astype(float)
    dealt = deal_tasks(rows)
    assert sorted(np.concatenate(list(dealt.values())).tolist()) == sorted(rows.tolist())
    assert len(dealt["test"]) == len(dealt["validation"]) == max(1, count // 5)
    for split, again in deal_tasks(rng.permutation(rows)).items():
        assert np.array_equal(again, dealt[split])


def test_degrees_under_the_headers_x_and_y_are_refused_until_columns_names_the_unit(case):
    case("degrees_as_metres")
    assert "{longitude: x, latitude: y}" in refusal()
    named = [f"scenario.{key}.columns={{longitude: x, latitude: y}}" for key in ("devices", "user_positions")]
    run(*named)
    assert means("objective_j")["optimal"] == pytest.approx(46.1, abs=0.05)
    in_metres = world_of(devices={"path": "devices.csv", "columns": {"x_m": "x", "y_m": "y"}})
    assert in_metres.device_xy[0].tolist() == [116.30701, 39.9081]


def test_frames_are_refused_until_their_rate_is_given(case):
    case("frames_as_seconds")
    assert "traces.frame_rate_hz" in refusal()
    traces = {"path": "cars.csv", "columns": {"time": "frame"}, "frame_rate_hz": 25}
    user_xy = dtmec_ray.instance(users=2, slots=5, traces=traces).user_xy
    slot_s = world_of(users=2).scenario.slot_length_s
    assert np.linalg.norm(np.diff(user_xy, axis=0), axis=-1) / slot_s == pytest.approx(10)


def test_the_fleets_default_grid_keeps_its_step_and_a_grid_without_moves_is_refused(case):
    case("fleet_cannot_move")
    run()
    assert means("gap").round(3).to_dict() == {"optimal": 0, "kmeans": 0.034, "hover": 0.079}
    assert "no UAV can move" in refusal("scenario.hover_points={grid: [25, 25]}")


def test_tables_are_not_read_by_a_guess(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    book.active.title = "users"
    for sheet, rows in ((book.active, [(1, 2), (30, 4)]), (book.create_sheet("devices"), [(700, 800), (900, 500)])):
        for row in [("x", "y"), *rows]:
            sheet.append(row)
    book.save("map.xlsx")
    Path("devices.csv").write_text("name,x,y\na,100,200\nb,300,100\nc,250,400\nAverage,200,150\n")
    Path("walk.txt").write_text("".join(f"{t} 7 {100 + t} 400\n" for t in range(30)))
    for keys, cause in (
        ({"devices": "map.xlsx"}, "sheet: NAME"),
        ({"devices": {"path": "map.xlsx", "sheet": "Devices"}}, "did you mean 'devices'"),
        ({"devices": {"path": "devices.csv", "sheet": "devices"}}, "only an .xlsx file has sheets"),
        ({"devices": "devices.csv"}, "line 5: is named like a total"),
        ({"traces": "walk.txt"}, "traces.columns"),
    ):
        with pytest.raises(dtmec_ray.InputError, match=cause):
            world_of(**keys)
    assert world_of(devices={"path": "map.xlsx", "sheet": "devices"}).device_xy.tolist() == [[700, 800], [900, 500]]
    walk = world_of(users=1, slots=2, traces={"path": "walk.txt", "columns": ["time", "user", "x", "y"]})
    assert walk.paths_xy["train"][0, 0].tolist() == [100, 400]


def declared_limits():
    for module in pkgutil.walk_packages(dtmec_ray.__path__, "dtmec_ray."):
        if module.name.startswith(("dtmec_ray.problems", "dtmec_ray.studies")) and ".envs" not in module.name:
            importlib.import_module(module.name)
    sections = [Section]
    for section in sections:
        sections += section.__subclasses__()
    for section in sections:
        for name in vars(section).get("__annotations__", {}).keys() & section.model_fields.keys():
            for limit in section.model_fields[name].metadata:
                if isinstance(limit, annotated_types.Le):
                    yield section, name, limit.le, limit.le + 1
                elif isinstance(limit, annotated_types.Ge):
                    yield section, name, limit.ge, limit.ge - 1


def test_each_declared_limit_holds():
    found = list(declared_limits())
    assert {("test_episodes", 100_000), ("checkpoints", 1000), ("horizon", 10_000), ("batch_size", 2)} <= {
        (name, limit) for _, name, limit, _ in found
    }
    for section, name, limit, beyond in found:
        assert getattr(section.only(name)(**{name: limit}), name) == limit
        with pytest.raises(ValidationError, match="than or equal to"):
            section.only(name)(**{name: beyond})


@pytest.mark.parametrize(
    ("change", "limit"),
    [
        ("evaluation.test_episodes=1e9", "100000"),
        ("training.checkpoints=1e9", "1000"),
        ("training.hidden=[1e9]", "16384"),
        ("schemes=[{name: pso, args: {horizon: 1e9}}]", "10000"),
        ("training.episodes=1e10", "2147483647"),
    ],
)
def test_a_value_past_its_limit_is_refused(case, change, limit):
    case("one_step")
    assert f"less than or equal to {limit}," in refusal(change, study="limits_not_enforced.yaml")
