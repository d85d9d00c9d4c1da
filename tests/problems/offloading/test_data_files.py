import csv
import gzip
import io
import re
from pathlib import Path

import numpy as np
import pytest

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.problems.offloading.data_files.cells import Rows
from dtmec_ray.problems.offloading.data_files.places import project, read_places
from dtmec_ray.problems.offloading.data_files.traces.files import read_tracks
from dtmec_ray.problems.offloading.data_files.traces.tracks import Stretches
from dtmec_ray.problems.offloading.layout import build_world, read_tasks

PLACES = "name,x,y\ncafé,10.5,20\nhall,1250.25,-4\n"
TASKS = "size_mbit,cycles_per_bit,deadline_s\n50.5,20,1.5\n80,31.5,2\n"
TRACE = "time,user,x,y\n0,a,0,0\n20,a,40.5,0\n0,b,5,5\n20,b,5,25\n"


def columns_reversed(text):
    return "\n".join(",".join(reversed(line.split(","))) for line in text.splitlines())


def full_width(text):
    return text.translate({code: code + 0xFEE0 for code in map(ord, "0123456789.-()")})


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "windows-1252": lambda text: ("Größen\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "every cell in quotes": lambda text: re.sub(r"[^,\n]+", r'" \g<0>"', text),
    "upper case": lambda text: text.split("\n", 1)[0].upper() + "\n" + text.split("\n", 1)[1],
    "spacing": lambda text: text.replace(",", " , ").replace("_", " "),
    "extra columns": lambda text: "".join(f"note{i},{line},\n" for i, line in enumerate(text.splitlines())),
    "other order": columns_reversed,
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "title": lambda text: "Survey of May, second try\n\n" + text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "spaces": lambda text: text.replace(",", "   "),
    "gb18030": lambda text: ("基站一览\n" + full_width(text)).encode("gb18030"),
    "shift-jis": lambda text: ("基地局の一覧表\n" + full_width(text)).encode("cp932", "replace"),
    "korean": lambda text: ("기지국 목록\n" + full_width(text)).encode("cp949", "replace"),
    "spaces between thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1250", "1\u202f250"),
    "separator hint": lambda text: "sep=;\n" + text.replace(",", ";"),
}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def pieces(path, slots=3, slot_s=10, kind=None, day_first=None, max_gap_s=120, columns=None):
    tracks = read_tracks(str(path), kind, day_first, None, columns)
    return Stretches.of(tracks, tracks.places.points, slot_s, max_gap_s).pieces(slots).tolist()


READERS = {
    "places": (
        PLACES,
        lambda path: project({"devices": read_places(path)})["devices"].tolist(),
        [[10.5, 20], [1250.25, -4]],
    ),
    "tasks": (TASKS, lambda path: read_tasks(path, 2, "a user's turn").tolist(), [[50.5e6, 20, 1.5], [80e6, 31.5, 2]]),
    "trace": (TRACE, pieces, [[[0, 0], [20.25, 0], [40.5, 0]], [[5, 5], [5, 15], [5, 25]]]),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("kind", READERS)
def test_csv_as_people_save_it(tmp_path, kind, form):
    text, read, expected = READERS[kind]
    assert read(write(tmp_path / "file.csv", SAVED_AS[form](text))) == expected


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("1700000000", "1700000020"),
        ("2024-01-31 23:59:50", "2024-02-01 00:00:10"),
        ("2024-01-31T12:00:00Z", "2024-01-31T13:00:20+01:00"),
        ("31/01/2024 23:59:50", "01/02/2024 00:00:10"),
        ("31.01.2024 23:59:50", "01.02.2024 00:00:10"),
        ("1/31/2024 11:59:50 PM", "2/1/2024 12:00:10 AM"),
        ("08:59:50", "09:00:10"),
    ],
)
def test_times_as_seconds_or_dates(tmp_path, start, end):
    text = TRACE.replace("\n0,", f"\n{start},").replace("\n20,", f"\n{end},")
    assert pieces(write(tmp_path / "t.csv", text)) == READERS["trace"][2]


def test_dates_that_could_be_either_way_round_need_the_order(tmp_path):
    path = write(
        tmp_path / "t.csv", TRACE.replace("\n0,", "\n01/02/2024 23:59:50,").replace("\n20,", "\n02/02/2024 00:00:10,")
    )
    with pytest.raises(InputError, match=r"t.csv, line 2, column 'time'.*day or the month first; set traces.day_first"):
        pieces(path)
    assert pieces(path, day_first=True) == READERS["trace"][2]


def test_units_in_headers_and_cells(tmp_path):
    assert read_places(write(tmp_path / "p.csv", "X (km),y_m\n1.5,0.2 km\n")).points.tolist() == [[1500, 200]]
    text = "Size,Cycles per bit,Deadline [ms]\n2 MB,20,1500\n"
    assert read_tasks(write(tmp_path / "t.csv", text), 2).tolist() == [[16e6, 20, 1.5]]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        (
            "places",
            "lat,lon\n144.9,-37.8\n",
            "line 2: latitude 144.9 is beyond ±90; are latitude and longitude swapped?",
        ),
        ("places", "x,y\n1,NaN\n", "line 2, column 'y': 'NaN' is not a finite number"),
        ("places", "x,y\n1,2\n3\n", "line 3, column 'y': the cell is empty"),
        ("places", "x,y,X\n1,2,3\n", "line 1: duplicate column 'X'"),
        ("places", "x,y\n1,5,2,5\n", "line 2: 4 cells under 2 headers"),
        ("places", "x;y\n1.234;2,5\n", "line 2, column 'x': '1.234' is ambiguous"),
        ("places", 'x,y\n"1,234",2\n', "line 2, column 'x': '1,234' is ambiguous"),
        ("places", "a,b\n1,2\n", "found no header row with the columns latitude, longitude or x, y"),
        ("places", "x,y\n", "no rows"),
        ("places", b"PK\x03\x04" + bytes(range(256)), "is a zip archive"),
        ("trace", "time,user,x,y\n45365.41666,a,0,0\n45365.41701,a,1,1\n", "looks like a spreadsheet's count of days"),
        ("tasks", TASKS.replace("80", "-80"), "line 3, column 'size_mbit': must be above 0"),
        ("tasks", TASKS.replace(",2\n", ",2.5\n"), "line 3, column 'deadline_s': 2.5 s is longer than a user's turn"),
        ("tasks", TASKS.replace("size_mbit", "size"), "has no unit"),
        (
            "trace",
            TRACE.replace("\n0,a", "\n13/01/2024,a").replace("\n20,a", "\n01/13/2024,a"),
            "line 3, column 'time'",
        ),
    ],
)
def test_what_is_ambiguous_or_impossible_is_named(tmp_path, kind, content, message):
    with pytest.raises(InputError, match=rf"file\.csv.*{re.escape(message)}"):
        READERS[kind][1](write(tmp_path / "file.csv", content))


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(256_000_001)
    with pytest.raises(InputError, match="larger than the limit of 256 MB"):
        read_places(tmp_path / "huge.csv")


def test_degrees_are_projected_to_true_distances(tmp_path):
    devices = write(tmp_path / "d.csv", "Latitude,Longitude\n60,10\n60.01,10\n60,10.02\n")
    xy = dtmec_ray.instance(devices=devices, slots=1).device_xy
    # On the WGS 84 ellipsoid at 60 degrees north, a degree is 111,412 m northward and 55,800 m eastward.
    assert xy[1] - xy[0] == pytest.approx([0, 1114.1], abs=0.5)
    assert xy[2] - xy[0] == pytest.approx([1116.0, 0], abs=0.5)
    with pytest.raises(InputError, match=r"u.csv, line 2: is \d+ km .* swapped"):
        dtmec_ray.instance(devices=devices, user_positions=write(tmp_path / "u.csv", "lat,lon\n10,60\n"))
    with pytest.raises(InputError, match=r"in metres but .* in degrees"):
        dtmec_ray.instance(devices=devices, hover_points=write(tmp_path / "h.csv", PLACES))


def test_hover_points_as_clusters_of_the_users(tmp_path):
    users = write(tmp_path / "u.csv", "x,y\n0,0\n10,0\n1000,500\n1000,520\n")
    instance = dtmec_ray.instance(users=4, user_positions=users, hover_points={"clusters": 2})
    assert instance.hover_xy.tolist() == [[5, 0], [1000, 510]]
    assert instance.user_xy[0].tolist() == [[0, 0], [10, 0], [1000, 500], [1000, 520]]


def test_samples_are_sorted_and_repeats_gaps_and_stubs_follow_the_rule(tmp_path):
    rows = "20,a,20,0\n0,a,0,0\n20,a,99,99\n500,a,7,0\n520,a,9,0\n900,a,1,1\n0,short,1,1\n10,short,2,2\n"
    path = write(tmp_path / "t.csv", "time,user,x,y\n" + rows)
    assert pieces(path) == [[[0, 0], [10, 0], [20, 0]], [[7, 0], [8, 0], [9, 0]]]
    assert len(pieces(path, max_gap_s=1000)) == 91 // 3


def test_training_validation_and_test_use_separate_parts(tmp_path):
    traces = write(
        tmp_path / "t.csv",
        "time,user,x,y\n" + "".join(f"{t},{u},{t},{u}\n" for t in range(0, 400, 4) for u in range(2)),
    )
    tasks = write(
        tmp_path / "k.csv", "size_mbit,cycles_per_bit,deadline\n" + "".join(f"{n},20,2\n" for n in range(1, 11))
    )
    world = build_world(load_scenario({"users": 2, "slots": 10, "traces": traces, "tasks": tasks}))
    drawn = {split: [world.draw(split, n) for n in range(40)] for split in ("train", "validation", "test")}
    spans = [
        (min(i.user_xy[..., 0].min() for i in some), max(i.user_xy[..., 0].max() for i in some))
        for some in drawn.values()
    ]
    assert np.ravel(spans) == pytest.approx([0, 236, 240, 316, 320, 396])
    sizes = [set(np.ravel([i.task_bits for i in some]) / 1e6) for some in drawn.values()]
    assert (list(map(len, sizes)), set.union(*sizes)) == ([6, 2, 2], set(range(1, 11)))
    with pytest.raises(InputError, match="too short"):
        dtmec_ray.instance(users=2, slots=500, traces=traces)


def test_geolife(tmp_path):
    header = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
    rows = "39.9,116.3,0,492,39744.9998842593,2008-10-23,23:59:50\n"
    rows += "39.92,116.34,0,-777,39745.0001157407,2008-10-24,00:00:10\n"
    write(tmp_path / "000" / "Trajectory" / "a.plt", (header + rows).replace("\n", "\r\n"))
    write(tmp_path / "000" / "labels.txt", "Start Time\tEnd Time\tTransportation Mode\n")
    assert np.array(pieces(tmp_path)) == pytest.approx(np.array([[[116.3, 39.9], [116.32, 39.91], [116.34, 39.92]]]))
    assert read_tracks(str(tmp_path), None, None, None).places.degrees


FCD = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
  <timestep time="0.00"><vehicle id="v" x="0" y="1" angle="90" speed="1"/><person id="v" x="5" y="5"/></timestep>
  <timestep time="10.00"/>
  <timestep time="00:00:20"><vehicle id="v" x="20" y="1" angle="90" speed="1"/><person id="v" x="5" y="7"/></timestep>
</fcd-export>"""


def test_sumo(tmp_path):
    assert pieces(write(tmp_path / "f.xml", FCD)) == [[[5, 5], [5, 6], [5, 7]], [[0, 1], [10, 1], [20, 1]]]
    geo = FCD.replace("<fcd-export>", '<!-- <output><fcd-output.geo value="true"/></output> -->\n<fcd-export>')
    assert read_tracks(str(write(tmp_path / "g.xml", geo)), None, None, None).places.degrees


def test_ns2(tmp_path):
    text = """# A leg cut short at 20 s, a pause from 30 s, a jump at 45 s, and a node that never moves.
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(0) set Z_ 0.0
$god_ set-dist 0 1 1
$ns_ at 10.0 "$node_(0) setdest 100.0 0.0 2.0"
$ns_ at 20.0 "$node_(0) setdest 20.0 30.0 3.0"
$ns_ at 45.0 "$node_(0) set X_ 70.0"
$ns_ at 50.0 "$node_(0) setdest 0.0 0.0 0.0"
$node_(1) set X_ 8
$node_(1) set Y_ 9
"""
    expected = [[[0, 0], [0, 0], [20, 0], [20, 30], [20, 30], [70, 30]], [[8, 9]] * 6]
    assert pieces(write(tmp_path / "m.tcl", text), slots=6, max_gap_s=1) == expected


def test_text_with_a_file_per_user(tmp_path):
    write(tmp_path / "a.txt", "0.0000e+000\t0.0\t0\r\n2.0000e+001\t 40.5\t0\r\n")
    write(tmp_path / "b.txt", "# walker\n0 5 5\n\n20,0 5 25\n")
    assert pieces(tmp_path) == pieces(tmp_path / "*.txt") == READERS["trace"][2]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "0 1 2\n5 1\n", "line 2: expected `time x y`"),
        ("a.plt", "\n" * 6 + "39.9,116.3\n", "line 7: expected latitude"),
        ("a.xml", FCD[:-5], "not valid XML"),
        ("a.xml", FCD.replace(' y="7"', ""), "line 5: <person> has no attribute 'y'"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities are not read"),
        ("a.tcl", '$ns_ at 1 "$node_(0) setdest 1 1 1"', "node 0 has no starting X_ and Y_"),
        ("a.bin", "1", "set traces.format"),
    ],
)
def test_a_broken_trace_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pieces(write(tmp_path / name, content))


def test_lines_are_split_as_pythons_csv_splits_them():
    rng = np.random.default_rng(0)
    cells = ["1", "", " a ", '5"', '"a"', ' " b" ', '""', '"a,b"', '"a""b"', '"a"b', '"a\nb"']
    for _ in range(300):
        text = "".join(",".join(rng.choice(cells, rng.integers(1, 4))) + "\n" for _ in range(2))
        expected = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), skipinitialspace=True)]
        found = [row for _, row in Rows.of_text(text).split(",", Path("table.csv"))]
        assert found == [row for row in expected if any(row)], text
