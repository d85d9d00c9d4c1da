"""What a file holds beside its visible numbers is read, named or refused, and never guessed at."""

import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from dtmec_ray import InputError, InputWarning
from dtmec_ray.problems.offloading.data_files.places import read_places
from dtmec_ray.problems.offloading.data_files.traces.files import read_tracks

SITES = [[150, 200], [700, 120], [900, 650]]
COLUMNS = {"x": [150, 700, 900], "y": [200, 120, 650]}


def point(xy, **members):
    return {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": xy, **members}}


def geojson(folder, features, **members):
    path = folder / "sites.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def named(system):
    return {"type": "name", "properties": {"name": system}}


@pytest.mark.parametrize(
    ("crs", "shown"),
    [
        ({"type": "link", "properties": {"href": "local.prj"}}, "local.prj"),
        ({"type": "EPSG", "properties": {"code": 3857}}, "EPSG:3857"),
        (named("urn:ogc:def:crs:EPSG::3857"), "3857"),
        (named("EPSG:24326"), "24326"),
        (named("EPSG:4807"), "4807"),  # In grads, from Paris.
        ("EPSG:27700", "27700"),
    ],
)
def test_geojson_in_another_coordinate_system_is_refused_wherever_it_says_so(tmp_path, crs, shown):
    with pytest.raises(InputError, match=f"{shown}.*WGS 84"):
        read_places(geojson(tmp_path, [point([10, 50])], crs=crs))
    with pytest.raises(InputError, match=f"{shown}.*WGS 84"):
        read_places(geojson(tmp_path, [point([10, 50]), point([80, 20], crs=crs)]))


@pytest.mark.parametrize("crs", [None, named("urn:ogc:def:crs:OGC:1.3:CRS84"), named("EPSG:4326"), named("EPSG:4283")])
def test_features_without_a_geometry_are_left_out_with_a_warning(tmp_path, crs):
    features = [point([10, 50]), {"type": "Feature", "properties": {}, "geometry": None}, point([]), point([11, 51])]
    with pytest.warns(InputWarning, match="left out 2 .* such as feature 2"):
        assert read_places(geojson(tmp_path, features, crs=crs)).points.tolist() == [[10, 50], [11, 51]]


def test_points_with_another_srid_are_refused_unless_they_are_named_as_metres(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("id,geom\n1,SRID=4326;POINT(10 50)\n2,srid=3857;POINT(80 20)\n")
    for columns in (None, {"longitude": "geom 1", "latitude": "geom 2"}):
        with pytest.raises(InputError, match=r"sites\.csv: its coordinates are in EPSG:3857"):
            read_places(path, columns)
    assert not read_places(path, {"x": "geom 1", "y": "geom 2"}).degrees


@pytest.mark.parametrize(
    "sites",
    [COLUMNS, np.array([(150, 200), (700, 120)], dtype=[("x", "O"), ("y", "O")]), np.array(SITES, dtype=object)],
    ids=["struct", "array of structs", "cell array"],
)
def test_a_mat_file_with_two_variables_that_could_be_the_table_is_refused(tmp_path, sites):
    scipy.io.savemat(tmp_path / "sites.mat", {"sites": sites, "area": [[1000, 1000]]})
    with pytest.raises(InputError, match="holds the variables sites, area"):
        read_places(tmp_path / "sites.mat")


def test_a_mat_files_only_struct_is_read_and_variables_that_are_passed_over_are_named(tmp_path):
    scipy.io.savemat(tmp_path / "struct.mat", {"sites": COLUMNS})
    assert read_places(tmp_path / "struct.mat").points.tolist() == SITES
    scipy.io.savemat(tmp_path / "more.mat", {"sites": SITES, "count": 3, "settings": {"height": 5, "city": "Graz"}})
    with pytest.warns(InputWarning, match="read sites, and not count, settings"):
        assert read_places(tmp_path / "more.mat").points.tolist() == SITES


@pytest.mark.parametrize("samples", [3, 70_000], ids=["one batch", "several"])
def test_a_parquet_files_index_of_equal_steps_is_a_column(tmp_path, samples):
    frame = pd.DataFrame(
        {"user": "a", "x": np.arange(samples), "y": 0}, pd.RangeIndex(5, 5 + 2 * samples, 2, name="time")
    )
    frame.to_parquet(tmp_path / "walk.parquet")
    frame.to_csv(tmp_path / "walk.csv")
    stored, plain = (read_tracks(str(tmp_path / name), None, None, None) for name in ("walk.parquet", "walk.csv"))
    assert np.array_equal(stored.time_s, plain.time_s)
    assert np.ptp(stored.time_s) == 2 * (samples - 1)


def workbook(path, rows, formula_cell=None):
    """`formula_cell` is the XML that another program would store for a formula."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    saved = io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as archive:
        for name in source.namelist():
            content = source.read(name)
            if formula_cell:
                content = re.sub(rb"><f>[^<]*</f><v ?/?>(</v>)?", formula_cell, content)
            archive.writestr(name, content)
    return path


WITH_FORMULAS = [["x", "y"], [10, 20], [300, 40], ["=A3+100", "=B3+100"], [50, 600]]


@pytest.mark.parametrize("stored", [None, b"><f>A3</f><v>0</v>"], ids=["no value", "a library's zero"])
@pytest.mark.parametrize("columns", [None, ["x", "y"]])
def test_formulas_without_stored_values_are_refused_by_cell(tmp_path, stored, columns):
    with pytest.raises(InputError, match="the formulas in A4, B4 have no stored values"):
        read_places(workbook(tmp_path / "sites.xlsx", WITH_FORMULAS, stored), columns)


def test_formulas_that_have_values_or_are_not_read_do_no_harm(tmp_path):
    calculated = workbook(tmp_path / "a.xlsx", WITH_FORMULAS, b"><f>A3</f><v>400</v>")
    assert read_places(calculated).points[2].tolist() == [400, 400]
    blank = workbook(tmp_path / "b.xlsx", WITH_FORMULAS, b' t="str"><f>A9</f><v></v>')
    assert len(read_places(blank).points) == 3
    aside = workbook(tmp_path / "c.xlsx", [["x", "y", "far"], [10, 20, "=A2+B2"], [None, None, "=C2"]])
    assert read_places(aside).points.tolist() == [[10, 20]]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
@pytest.mark.filterwarnings("error")
def test_a_hidden_sheet_is_never_read(tmp_path, state):
    book = openpyxl.Workbook()
    old, new = book.active, book.create_sheet("sites")
    for row in (["x", "y"], [1, 2], [30, 40]):
        old.append(row)
    old.title, old.sheet_state, book.active = "old", state, 1
    book.save(tmp_path / "empty.xlsx")
    for row in (["x", "y"], [700, 800]):
        new.append(row)
    book.save(tmp_path / "sites.xlsx")
    assert read_places(tmp_path / "sites.xlsx").points.tolist() == [[700, 800]]
    with pytest.raises(InputError, match="only the hidden sheet 'old' has content"):
        read_places(tmp_path / "empty.xlsx")
