"""Data as it is published: without headers, city-sized, with strays and totals."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.errors import InputWarning
from dtmec_ray.problems.offloading.data_files.places import read_places
from dtmec_ray.problems.offloading.data_files.traces.files import read_tracks
from dtmec_ray.problems.offloading.layout import read_tasks
from tests.problems.offloading.test_data_files import FCD, READERS, pieces, write
from tests.support.helpers import SAMPLES, cli, world_of

TWO_WALKS = READERS["trace"][2]
# Metres in 0.0001 degrees at 52.1 degrees north, on the WGS 84 ellipsoid.
NORTH_M, EAST_M = 11.127, 6.852


def draw(case, out, *changes, file="s.yaml"):
    outcome = cli("instance", SAMPLES / case / file, "--out", out / "i.json", *(f"--set={c}" for c in changes))
    return outcome, json.loads((out / "i.json").read_text()) if outcome.code == 0 else None


@pytest.mark.parametrize(
    ("case", "file", "words"),
    [
        ("column_names", "s.yaml", ["no column for time", "'tracked_at'", "`columns`"]),
        ("column_names", "tasks.yaml", ["no column for deadline", "'DDL'"]),
        ("far_outlier", "s.yaml", ["line 14", "1 of 13", "`region`"]),
        ("headerless_id_date_lon_lat", "s.yaml", ["traces.columns"]),
        ("headerless_towers", "s.yaml", ["`columns`"]),
        ("text_extra_columns", "s.yaml", ["walk.txt, line 1", "5 columns", "traces.columns"]),
        ("text_lat_lon_flag_time", "s.yaml", ["4 columns", "traces.columns"]),
        ("too_short_hint", "s.yaml", ["8 users", "300 s", "slots: 26"]),
    ],
)
def test_a_refusal_says_what_would_help(tmp_path, case, file, words):
    outcome, _ = draw(case, tmp_path, file=file)
    assert outcome.code == 2
    assert all(word in outcome.err for word in words), outcome.err
    assert "swapped" not in outcome.err
    assert "max_gap_s" not in outcome.err


@pytest.mark.parametrize(
    ("case", "changes", "step_m"),
    [
        ("column_names", ["traces.columns={time: tracked_at}"], (0, 0.4 * NORTH_M)),
        ("gpx", [], (0, 0.4 * NORTH_M)),
        ("headerless_id_date_lon_lat", ["traces.columns=[user, time, longitude, latitude]"], (0.4 * EAST_M, 0)),
        ("text_extra_columns", ["traces.columns=[time, user, x, y, null]"], (2, -2)),
        ("fcd_gzip", [], (6, 0)),
        ("ns2_late_vehicles", [], (16, 0)),
        (
            "text_lat_lon_flag_time",
            ["traces.columns=[latitude, longitude, null, time]"],
            (-2 * EAST_M * 4 / 30, -NORTH_M * 4 / 30),
        ),
    ],
)
def test_traces_move_as_their_files_say(tmp_path, case, changes, step_m):
    outcome, instance = draw(case, tmp_path, *changes)
    assert outcome.code == 0, outcome.err
    assert np.abs(np.diff(instance["user_xy"], axis=0) - step_m).max() < 0.01


def test_the_other_cases_give_their_values(tmp_path):
    assert draw("local_encodings", tmp_path)[1]["device_xy"] == [[100, 200], [900, 700]]
    outcome, instance = draw("summary_row", tmp_path)
    assert (instance["device_xy"], "line 5" in outcome.err) == ([[100, 200], [900, 700], [300, 100]], True)
    towers = draw("headerless_towers", tmp_path, f"devices.columns=[{'null, ' * 6}longitude, latitude]")[1]["device_xy"]
    assert np.subtract(towers[1], towers[0]) == pytest.approx([10 * EAST_M, 10 * NORTH_M], abs=0.05)
    outcome, instance = draw("far_outlier", tmp_path, "region={centre: busiest, size_m: 2 km}")
    assert (len(instance["device_xy"]), "left out 1 of the 13" in outcome.err) == (12, True)
    assert draw("too_short_hint", tmp_path, "slots=26")[0].code == 0
    assert draw("too_short_hint", tmp_path, "slots=27")[0].code == 2
    named = "tasks.columns={size_mbit: TaskSize, deadline: DDL}"
    assert draw("column_names", tmp_path, named, file="tasks.yaml")[1]["task_bits"][0][0] == 80e6


def test_a_map_on_which_nobody_offloads_is_warned_of_and_a_region_mends_it(tmp_path, monkeypatch):
    monkeypatch.setattr("dtmec_ray.cli.running.time_pending_work", lambda pending: ({}, 0.0, []))
    assert "offloading is worthwhile for 0%" in draw("city_scale_no_warning", tmp_path)[0].err
    study = write(tmp_path / "study.yaml", f"schemes: [local]\nscenario: {SAMPLES}/city_scale_no_warning/s.yaml")
    assert "offloading is worthwhile" in cli("run", study, "--dry-run", "--out", tmp_path / "out").err
    assert "worthwhile" not in draw("city_scale_no_warning", tmp_path, "region={centre: busiest, size_m: 1200}")[0].err
    optimal, local = (
        dtmec_ray.solve(tmp_path / "i.json", name).summary["objective_j"] for name in ("optimal", "local")
    )
    assert optimal < 0.9 * local
    assert cli("run", "energy_vs_task_size", "--dry-run", "--out", tmp_path / "out").err == ""
    assert cli("instance", "paper", "--out", tmp_path / "i.json").err == ""


@pytest.mark.figures
def test_inspect_says_what_was_read_and_draws_it(tmp_path):
    rows = "".join(f"{t},walker,{t},0\n{t},parked,30,40\n" for t in range(0, 100, 2))
    write(tmp_path / "t.csv", "time,user,x,y\n" + rows)
    scenario = write(tmp_path / "s.yaml", "{traces: t.csv, users: 1, slots: 5, devices: [[30, 0]]}")
    said = re.sub(" +", " ", cli("inspect", scenario, "--plot", tmp_path / "map.png").out)
    for fact in (
        "traces: 2",
        "span: 98 s",
        "12 train, 4 validation, 4 test",
        "still: 10 of 20",
        "98 x 40 m",
        "most 68 m",
    ):
        assert fact in said
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert "This would fit: slots: 26" in cli("inspect", SAMPLES / "too_short_hint" / "s.yaml").out


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "|", " ", "  \t"])
def test_columns_by_position_with_any_separator(tmp_path, separator):
    rows = [("a", 0, "-", 0, 0), ("a", 20, "-", 40.5, 0), ("b", 0, "-", 5, 5), ("b", 20, "-", 5, 25)]
    text = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    text = text if "," in separator else text.replace(".", ",")
    assert pieces(write(tmp_path / "t.log", text), columns=["user", "time", None, "x", "y"]) == TWO_WALKS


def test_a_date_and_a_time_in_columns_of_their_own_and_an_empty_file(tmp_path):
    write(tmp_path / "a.txt", "2024-01-31 23:59:50 0 0\n2024-02-01 00:00:10 0.0405 0\n")
    write(tmp_path / "b.txt", "")
    assert pieces(tmp_path, columns=["date", "time", "x (km)", "y"]) == TWO_WALKS[:1]


def test_a_mapping_wins_over_headers_and_keeps_their_units(tmp_path):
    path = write(tmp_path / "p.csv", "lat,lon,x,东（km）,北\n1,2,3,4,5\n".encode("gb18030"))  # noqa: RUF001
    assert read_places(path, {"x": "东", "y": "北"}).points.tolist() == [[4000, 5]]
    assert read_tasks(
        write(tmp_path / "k.txt", "2 20 1500\n"), 2, columns=["size (MB)", "cycles_per_bit", "deadline_ms"]
    )[0].tolist() == [16e6, 20, 1.5]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("0 0 0\n", ["time", "x", "yy"], "unknown name 'yy'"),
        ("0 0 0\n", ["time", "x", None], "y is missing"),
        ("0 0 0\n", ["time", "x", "latitude"], "mix metres and degrees"),
        ("0 0 0\n", ["time", "x", "y", None], "does not have the 4 columns"),
        ("t,x,y\n0,0,0\n", {"time": "when"}, "no column for when among the headers 't', 'x', 'y'"),
        ("0 1 0 0\n0 2 5 5\n", ["time", None, "x", "y"], "must name its user column"),
    ],
)
def test_columns_that_do_not_fit_are_refused(tmp_path, content, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pieces(write(tmp_path / "t.txt", content), columns=columns)


def test_further_columns_must_be_named(tmp_path):
    for wrong in ("0 0 0 1.4\n20 40.5 0 1.4\n", "7 0 0 0\n7 20 40 0\n", "0 1700000000 5 5\n1 1700000020 6 6\n"):
        with pytest.raises(InputError, match=r"line 1: has 4 columns .* traces\.columns"):
            pieces(write(tmp_path / "a.txt", wrong))


@pytest.mark.parametrize(
    ("last", "encoding"),
    [
        ("Total,40,60", "utf-8"),
        ("Average:,13.33,20", "utf-8"),
        ("sum,,60", "utf-8"),
        ("合计,40,60", "gb18030"),
        ("평균,13,20", "utf-16"),
    ],
)
def test_a_total_or_an_average_is_left_out_aloud(tmp_path, last, encoding):
    with pytest.warns(InputWarning, match="line 5: left out"):
        found = read_places(write(tmp_path / "p.csv", f"name,x,y\na,5,10\nb,10,20\nc,25,30\n{last}\n".encode(encoding)))
    assert found.points.tolist() == [[5, 10], [10, 20], [25, 30]]


def test_an_average_in_a_wrongly_guessed_code_page_is_not_read_as_a_place(tmp_path):
    # Two Korean characters are too few to tell their code page from the Chinese one.
    path = write(tmp_path / "p.csv", "name,x,y\na,5,10\nb,10,20\nc,25,30\n평균,13,20\n".encode("cp949"))
    with pytest.raises(InputError, match=r"line 5: may be a total or an average .* save it in UTF-8"):
        read_places(path)


def test_a_total_is_told_by_its_numbers(tmp_path):
    with pytest.raises(InputError, match="line 3: is named like a total"):
        read_places(write(tmp_path / "p.csv", "name,x,y\nShell,5,10\nTotal,70,20\n"))
    assert len(read_places(write(tmp_path / "p.csv", "kind,x,y\nmedia,5,10\nmedia,70,20\nmedia,9,40\n")).points) == 3
    with pytest.warns(InputWarning, match="line 6: left out"):
        assert len(read_places(write(tmp_path / "p.csv", "x,y\n1,2\n3,4\n5,6\n7,8\n16,20\n")).points) == 4
    assert len(read_places(write(tmp_path / "p.csv", "x,y\n0,0\n9,0\n0,9\n9,9\n")).points) == 4


def test_a_row_of_units(tmp_path):
    assert read_places(write(tmp_path / "p.csv", "name,x,y\n,(km),[m]\na,1.5,2\n")).points.tolist() == [[1500, 2]]
    assert read_places(write(tmp_path / "p.csv", "x,y\n-,-\n1,2\n")).points.tolist() == [[1, 2]]
    text = "size,cycles per bit,deadline\nMbit,cycles/bit,ms\n2,20,1500\n"
    assert read_tasks(write(tmp_path / "k.csv", text), 2).tolist() == [[2e6, 20, 1.5]]
    with pytest.raises(InputError, match="'km' contradicts the header 'x_m'"):
        read_places(write(tmp_path / "p.csv", "x_m,y\nkm,m\n1,2\n"))


def test_sumo_as_csv_and_every_spelling_of_its_booleans(tmp_path):
    text = (
        "timestep_time;person_id;person_x;person_y;vehicle_id;vehicle_x;vehicle_y\n"
        "0.00;;;;v;0.000;1.000\n0.00;v;5;5;;;\n10.00;;;;;;\n20.00;;;;v;20.000;1.000\n20.00;v;5;7;;;\n"
    )
    assert pieces(write(tmp_path / "f.csv", text)) == pieces(write(tmp_path / "f.xml", FCD))
    for word in ("True", "yes", "on", "1", "x", "t", "false", "no", "off", "0", "-", "f"):
        geo = FCD.replace("<fcd-export>", f'<!-- <fcd-output.geo value="{word}"/> -->\n<fcd-export>')
        degrees = read_tracks(str(write(tmp_path / "g.xml", geo)), None, None, None).places.degrees
        assert degrees == (word in ("True", "yes", "on", "1", "x", "t"))


def test_bonnmotion_in_two_and_three_dimensions_and_gzipped(tmp_path):
    flat = write(tmp_path / "a.movements.gz", gzip.compress(b"0 0 0 20 40.5 0\n0 5 5 20 5 25\n"))
    tall = write(tmp_path / "b.movements", "#3D\n0 0 0 9 20 40.5 0 9\n0 5 5 9 20 5 25 9\n")
    assert pieces(flat, max_gap_s=1) == pieces(tall) == TWO_WALKS
    with pytest.raises(InputError, match="a damaged gzip file"):
        pieces(write(flat, flat.read_bytes()[:20]))


def test_ns2_written_node_after_node_still_starts_all_at_time_zero(tmp_path):
    node = '$node_({0}) set X_ 0\n$node_({0}) set Y_ {0}\n$ns_ at {1} "$node_({0}) setdest 10 {0} 1"\n'
    text = node.format(0, 0) + '$ns_ at 20 "$node_(0) setdest 10 0 1"\n' + node.format(1, 10)
    assert pieces(write(tmp_path / "m.tcl", text)) == [[[0, 0], [10, 0], [10, 0]], [[0, 1], [0, 1], [10, 1]]]


def test_a_region_cuts_tracks_where_they_leave_and_bridges_a_lone_slip(tmp_path):
    xs = [0, 10, 20, 1e9, 40, 9000, 60, 70, 110, 120, 90, 80, 70, 60]
    traces = write(tmp_path / "t.csv", "time,user,x,y\n" + "".join(f"{2 * t},a,{x},0\n" for t, x in enumerate(xs)))
    with pytest.warns(InputWarning, match="left out 4 of the 14 points of traces"):
        made = world_of(traces=traces, users=1, slots=4, region={"centre": [50, 0], "size_m": [100, 60]})
    found = [made.paths_xy[split][0, :, 0].tolist() for split in ("train", "validation", "test")]
    assert found == [[0, 10, 20, 30], [40, 50, 60, 70], [90, 80, 70, 60]]
    assert made.hover_xy[[0, -1]].tolist() == [[10, -20], [90, 20]]
    assert made.device_xy[0] == pytest.approx([64, -14])  # The paper's (960, 240) of 1500 x 900.


def test_an_exact_path_that_only_crosses_the_region_is_kept(tmp_path):
    traces = write(tmp_path / "a.movements", "0 -100 0 100 0 0 200 100 0\n")
    with pytest.warns(InputWarning):
        made = world_of(traces=traces, users=1, slots=11, region={"centre": [0, 0], "size_m": 20})
    assert made.paths_xy["test"][0, :, 0] == pytest.approx(np.arange(-10, 11, 2))


def test_a_region_in_degrees_and_the_busiest_one(tmp_path):
    rng = np.random.default_rng(0)
    crowd = np.array([52.1, 5.3]) + rng.uniform(-0.004, 0.004, (40, 2))
    strays = [*(np.array([40, -3]) + rng.uniform(-1, 1, (60, 2))), *[(0, 0)] * 99, (999, 999)]
    sites = write(tmp_path / "s.csv", "lat,lon\n52.1,5.3\n" + "".join(f"{a},{b}\n" for a, b in (*strays, *crowd)))
    with pytest.warns(InputWarning, match="left out 160 of the 201"):
        named, busiest = (
            world_of(devices=sites, region={"centre": centre, "size_m": 1000}).device_xy
            for centre in ({"latitude": 52.1, "longitude": 5.3}, "busiest")
        )
    assert (len(named), len(busiest)) == (41, 41)
    assert named[0] == pytest.approx([500, 500])
    with pytest.raises(InputError, match=r"none of its 201 points is in the region; are .* swapped"):
        world_of(devices=sites, region={"centre": {"latitude": 5.3, "longitude": 52.1}, "size_m": 1000})
    with pytest.raises(InputError, match=r"region\.centre is in metres but"):
        world_of(devices=sites, region={"centre": [0, 0], "size_m": 1000})


@pytest.mark.parametrize("angle", ["10E30'15", "10°30'15.5 E", "E 10 30 15", "10:30:15", "10d30m"])
def test_degrees_and_minutes_are_refused_with_advice(tmp_path, angle):
    path = write(tmp_path / "sites.csv", f"longitude,latitude\n{angle},45.2\n")
    assert "use decimal degrees" in cli("inspect", "paper", "--set", f"devices={path}").err


@pytest.mark.parametrize("form", ["2021.03.15_09.00.{:02}", "2021-03-15_09-00-{:02}", "15/03/2021 9.00.{:02}"])
def test_a_time_may_be_written_as_in_a_files_name(tmp_path, form):
    def inspected(time_of):
        rows = "".join(f"a,{time_of(second)},{second},0\n" for second in range(60))
        path = write(tmp_path / "drive.csv", "user,time,x,y\n" + rows)
        outcome = cli("inspect", "paper", f"--set=traces={path}", "--set=users=1", "--set=slots=1")
        assert outcome.code == 0, outcome.err
        return outcome.out

    assert inspected(form.format) == inspected(str)


def test_a_workbook_that_is_named_csv_is_recognised(tmp_path):
    pd.DataFrame({"x": [1], "y": [2]}).to_excel(tmp_path / "sites.xlsx")
    path = (tmp_path / "sites.xlsx").rename(tmp_path / "sites.csv")
    assert "is an Excel workbook; name it .xlsx" in cli("inspect", "paper", "--set", f"devices={path}").err
