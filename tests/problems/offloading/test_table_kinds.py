"""Tables that are not CSV, cells that are not plain numbers, and tables that are large."""

import csv
import datetime
import io
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.config.text import decode
from dtmec_ray.config.units import parse_quantity
from dtmec_ray.problems.offloading.data_files.places import read_places
from dtmec_ray.problems.offloading.data_files.traces.files import read_tracks
from tests.problems.offloading.test_data_files import READERS, pieces, write
from tests.support.helpers import SAMPLES, inspected

TWO_WALKS = READERS["trace"][2]
WALKS = pd.DataFrame({"time": [0, 20, 0, 20], "user": list("aabb"), "x": [0, 40.5, 5, 5], "y": [0, 0, 5, 25]})


@pytest.mark.parametrize(
    ("kind", "second"),
    [("geojson", [10.002, 50.001]), ("xlsx", [10.002, 50.001]), ("mat", [100, 50]), ("npy", [100, 50])],
)
def test_six_sites_from_each_kind(kind, second):
    sites = read_places(SAMPLES / "other_file_kinds" / f"sites.{kind}")
    assert (len(sites.points), sites.points[1].tolist(), sites.degrees) == (6, second, kind in ("geojson", "xlsx"))


def test_traces_from_each_kind(tmp_path):
    dated = WALKS.assign(time=pd.Timestamp("2024-01-31") + pd.to_timedelta(WALKS["time"], unit="s"))
    dated.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    dated.assign(notes=[[1]] * 4).to_parquet(tmp_path / "a.parquet")
    WALKS.assign(time=pd.to_timedelta(WALKS["time"], unit="s")).to_parquet(tmp_path / "b.parquet")
    numbers = WALKS.assign(user=[0, 0, 1, 1])
    savemat(tmp_path / "a.mat", {name: column.to_numpy() for name, column in numbers.items()})
    np.save(tmp_path / "a.npy", numbers.to_records(index=False))
    for path in tmp_path.iterdir():
        assert pieces(path) == TWO_WALKS, path.name
    np.save(tmp_path / "b.npy", numbers.to_numpy())
    assert pieces(tmp_path / "b.npy", columns=list(numbers)) == TWO_WALKS


def test_a_frame_serves_wherever_a_file_does():
    sites = pd.DataFrame({"x": [10.5, 700], "y": [20, 1 / 3]})
    assert dtmec_ray.instance(devices=sites).device_xy.tolist() == [[10.5, 20], [700, 1 / 3]]
    traces = {"path": WALKS.rename(columns={"time": "when"}).set_index("when"), "columns": {"time": "when"}}
    drawn = dtmec_ray.instance({"traces": traces, "users": 2, "slots": 3, "slot_s": 10})
    assert sorted(drawn.user_xy.swapaxes(0, 1).tolist()) == TWO_WALKS


def test_one_of_several_sheets_is_read_by_its_name(tmp_path):
    book = openpyxl.Workbook()
    for title, row in (("sites", (1.234, "2,5")), ("notes", (datetime.date(2024, 1, 1), 0))):
        sheet = book.create_sheet(title)
        sheet.append(["x", "y"])
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_places(tmp_path / "a.xlsx", sheet="sites").points.tolist() == [[1.234, 2.5]]


LINE = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}}
PROJECTED = {"type": "FeatureCollection", "crs": {"properties": {"name": "EPSG:3857"}}, "features": []}


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.npy", lambda path: np.save(path, np.ones((2, 5))), "transpose it"),
        ("a.npy", lambda path: np.save(path, np.ones((5, 3))), "name each with `columns`"),
        ("a.npy", lambda path: np.save(path, np.array([{}], dtype=object)), "cannot be read as a .npy file"),
        ("a.mat", lambda path: savemat(path, {"a": np.ones((3, 2)), "b": np.ones((4, 2))}), "the variables a, b"),
        ("a.geojson", lambda path: path.write_text(json.dumps(LINE)), "feature 1 is a LineString"),
        ("a.geojson", lambda path: path.write_text(json.dumps(PROJECTED)), "export it in WGS 84"),
        ("a.xlsx", lambda path: path.write_text("x,y"), "cannot be read as a .xlsx file"),
        ("a.xls", lambda path: path.write_bytes(b"\xd0\xcf\0"), "save it as .xlsx"),
    ],
)
def test_what_could_be_guessed_at_is_refused(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: .*{re.escape(message)}"):
        read_places(tmp_path / name)


def test_feet_and_frames():
    road, columns = SAMPLES / "feet_and_frames" / "road.csv", "{user: car, x (ft): x_feet, y (ft): y_feet}"
    facts = inspected("fleet", f"traces={{path: {road}, frame_rate_hz: 10, columns: {columns}}}", "users=1", "slots=3")
    assert (facts["extent"][:10], facts["time span"][:4], facts["stderr"]) == ("305 x 30 m", "10 s", "")
    without_rate = inspected("fleet", f"traces={{path: {road}, columns: {{user: car, time: frame}}}}")
    assert "give traces.frame_rate_hz" in without_rate["stderr"]


def test_points_in_one_cell(tmp_path):
    cabs = f"traces={{path: {SAMPLES}/wkt_point/cabs.txt, columns: [user, time, latitude, longitude]}}"
    facts = inspected("fleet", cabs, "users=1", "slots=3")
    assert (facts["users in the traces"], facts["points of traces"]) == ("3", "36 read")
    assert (facts["time span"][:4], facts["extent"][:11]) == ("55 s", "394 x 222 m")
    sites = write(tmp_path / "s.csv", 'geometry,name\n"POINT Z (10.5 50 3)",a\npoint(11 51),b\n')
    with pytest.warns(InputWarning, match="as longitude and latitude"):
        assert read_places(sites).points.tolist() == [[10.5, 50], [11, 51]]
    assert read_places(sites, {"latitude": "geometry 1", "longitude": "geometry 2"}).points[0].tolist() == [50, 10.5]


@pytest.mark.parametrize("columns", [None, {"user": "TRIP_ID", "x": "POLYLINE", "y": "POLYLINE"}])
def test_a_track_in_one_cell_is_named(columns):
    with pytest.raises(InputError, match="a row must be one sample"):
        pieces(SAMPLES / "polyline" / "trips.csv", columns=columns)


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"1,234.5","2,000"\n7,"1,000,000"\n',
        "x;y\n1.234,5;2.000\n7;1.000.000\n",
        "x\ty\n1,234.50\t2000\n7.0\t1,000,000.0\n",
    ],
)
def test_numbers_with_both_marks(tmp_path, text):
    assert read_places(write(tmp_path / "p.csv", text)).points.tolist() == [[1234.5, 2000], [7, 1e6]]


def test_a_thousands_mark_that_is_also_a_decimal_one_stays_ambiguous(tmp_path):
    with pytest.raises(InputError, match="'2,000' is ambiguous"):
        read_places(write(tmp_path / "p.csv", "x;y\n1,234.5;2,000\n1,5;3\n"))


def test_watts_in_lower_case_unless_that_leaves_a_doubt():
    assert [parse_quantity(text, "W") for text in ("2 w", "1,500.5 w", "3 kw")] == [2, 1500.5, 3000]
    with pytest.raises(ValueError, match="ambiguous"):
        parse_quantity("5 mw", "W")


def large_table(time, **to_csv):
    rng, step = np.random.default_rng(0), np.tile(np.arange(600), 3)
    moments = pd.Series(pd.Timestamp("2024-01-13 23:55") + pd.to_timedelta(step * 1.25, unit="s"))
    xy = rng.normal(size=(2, len(step))).cumsum(axis=1).round(4) + 500
    times = step * 1.25 if time is None else moments.dt.strftime(time)
    frame = pd.DataFrame({"user": np.repeat(["10", "9", "b"], 600), "time": times, "x": xy[0], "y": xy[1]})
    return frame.to_csv(index=False, **to_csv)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (large_table(None), None),
        ("\ufeffA title\n\n" + large_table(None, sep=";", decimal=",", lineterminator="\r\n") + "\n", None),
        (large_table("%Y-%m-%d %H:%M:%S.%f", header=False), ["user", "time", "x", "y"]),
        (large_table("%Y-%m-%dT%H:%M:%S+01:00", sep="\t"), None),
        (large_table("%d.%m.%Y %H:%M:%S"), None),
        (large_table("%Y-%m-%d|%H:%M:%S", header=False).replace("|", ","), ["user", "date", "time", "x", "y"]),
        (large_table(None).replace("\n9,", "\n\n9,"), None),
        (large_table(None, quoting=csv.QUOTE_ALL), None),
    ],
    ids=["seconds", "spreadsheet", "no header", "zone", "day first", "date and time", "empty lines", "quoted"],
)
def test_a_large_table_gives_the_numbers_that_were_saved(tmp_path, text, columns):
    saved = pd.read_csv(io.StringIO(large_table(None)), float_precision="round_trip")
    tracks = read_tracks(str(write(tmp_path / "t.csv", text)), None, None, None, columns)
    assert tracks.user.tolist() == np.repeat([2, 0, 1], 600).tolist()
    assert tracks.places.points.tolist() == saved[["x", "y"]].to_numpy().tolist()
    cut_s = saved["time"] - (tracks.time_s - tracks.time_s[0])
    assert set(cut_s) in ({0}, {0, 0.25, 0.5, 0.75})  # Some forms have only whole seconds.
    line = int(tracks.places.place(1700).rpartition(" ")[2])
    assert str(saved["y"][1700]) in text.split("\n")[line - 1].replace(",", ".")


def test_a_unit_far_down_a_large_table_is_read_exactly(tmp_path):
    path = write(tmp_path / "t.csv", large_table(None).replace(",y", ",y_km") + "b,800,1.1 km,1.1\n")
    assert read_tracks(str(path), None, None, None).places.points[-1].tolist() == [1100, 1100]


@given(st.text(st.characters(exclude_categories=["C"]), max_size=8), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_unicode_is_never_taken_for_a_code_page(label, encoding):
    for text in (f"name: {label}\n", "x,y\n" + "1,2\n" * 60_000 + f"{label}\n"):
        assert decode(text.encode(encoding), Path("file")) == (text, None)


def test_a_nul_in_a_name_makes_no_new_user(tmp_path):
    with pytest.raises(InputError, match="not a text file"):
        pieces(write(tmp_path / "t.csv", large_table(None) + "b\0,800,1,3\n"))


def test_a_quotation_mark_that_is_never_closed_hides_no_rows(tmp_path):
    assert len(read_places(write(tmp_path / "p.csv", 'x,y,note\n10,200,"two\nlines"\n300,40,5" mast\n')).points) == 2
    with pytest.raises(InputError, match="line 2: not valid CSV: a quotation mark is never closed"):
        read_places(write(tmp_path / "p.csv", 'x,y,note\n10,200,"old\n300,40,new\n'))


@pytest.mark.parametrize("cell", ["nan", "", "abc", "inf"])
def test_a_bad_cell_far_down_a_large_table_is_named(tmp_path, cell):
    with pytest.raises(InputError, match="line 1802, column 'x'"):
        pieces(write(tmp_path / "t.csv", large_table(None) + f"b,800,{cell},3\n"))
