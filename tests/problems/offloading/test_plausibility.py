"""Traces that could be read, but not as what they are."""

import re

import numpy as np
import pytest

from dtmec_ray import InputError, InputWarning
from tests.problems.offloading.test_data_files import pieces, write
from tests.support.helpers import SAMPLES, inspected, world_of

SMALL = ("users=1", "slots=3")


def walk(tmp_path, rows, name="t.csv", **keys):
    path = write(tmp_path / name, "time,user,x,y\n" + "".join("{},{},{},{}\n".format(*row) for row in rows))
    return world_of(traces=path, users=1, slots=3, slot_s=2, **keys)


def test_unix_milliseconds_are_refused_until_they_are_named():
    cars = SAMPLES / "epoch_milliseconds" / "cars.csv"
    assert "time_ms" in inspected("fleet", f"traces={cars}", *SMALL)["stderr"]
    facts = inspected("fleet", f"traces={{path: {cars}, columns: {{time_ms: timestamp}}}}", "users=1", "slots=5")
    assert (facts["pieces"], facts["standing still"]) == ("7 train, 1 validation, 1 test", "0 of 9 pieces")
    assert (facts["time span"][:4], facts["users' speeds"][:8]) == ("30 s", "20.0 m/s")


@pytest.mark.parametrize(("unit", "factor"), [("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_every_finer_unix_time_in_any_format(tmp_path, unit, factor):
    path = write(tmp_path / "a.txt", "".join(f"{(1_700_000_000 + t) * factor} {2 * t} 0\n" for t in (0, 20)))
    with pytest.raises(InputError, match=f"a.txt, line 1: .*time_{unit}"):
        pieces(path)
    assert pieces(path, columns=[f"time_{unit}", "x", "y"]) == [[[0, 0], [20, 0], [40, 0]]]


def test_a_forgotten_user_column():
    cabs = SAMPLES / "users_merged" / "cabs.csv"
    said = inspected("fleet", f"traces={{path: {cabs}, columns: {{time: ts}}}}", *SMALL)["stderr"]
    assert re.search("impossible speeds.*name the user column", said)
    facts = inspected("paper", f"traces={{path: {cabs}, columns: {{time: ts, user: cab}}}}", *SMALL)
    assert (facts["users in the traces"], facts["users' speeds"][:7], facts["stderr"]) == ("3", "1.0 m/s", "")


def test_the_one_simulators_first_line_is_no_sample():
    trace = SAMPLES / "one_simulator_header" / "trace.txt"
    facts = inspected("fleet", f"traces={{path: {trace}, columns: [time, user, x, y]}}", "users=2", "slots=5")
    assert (facts["users in the traces"], facts["points of traces"]) == ("4", "244 read")
    assert (facts["extent"][:10], "line 1: left out" in facts["stderr"]) == ("120 x 60 m", True)


def test_ns2_paths_end_at_the_last_order():
    facts = inspected(SAMPLES / "ns2_slow_last_leg" / "s.yaml")
    assert (facts["time span"][:5], facts["standing still"][:4], facts["stderr"]) == ("889 s", "0 of", "")


def test_an_ns2_file_with_orders_at_the_start_alone_lasts_until_they_are_done(tmp_path):
    text = '$node_(0) set X_ 0\n$node_(0) set Y_ 0\n$ns_ at 0 "$node_(0) setdest 40 0 2"\n'
    assert pieces(write(tmp_path / "m.tcl", text)) == [[[0, 0], [20, 0], [40, 0]]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(t, "a", min(t, 60), 0) for t in range(150)], "stand still in the test and validation episodes"),
        ([(0, "9", 5, 5), *((t, "a", t, 0) for t in range(60))], "line 2: is the only sample of its user"),
    ],
)
def test_what_is_not_plausible_is_warned_of(tmp_path, rows, message):
    with pytest.warns(InputWarning, match=message):
        walk(tmp_path, rows)


@pytest.mark.filterwarnings("error::dtmec_ray.errors.InputWarning")
def test_a_rare_slip_a_parked_user_and_a_stated_jump_are_plausible(tmp_path):
    xs = np.arange(300.0)
    xs[100] = 5000
    assert walk(tmp_path, [*((t, "a", x, 0) for t, x in enumerate(xs)), *((t, "b", 0, 9) for t in range(300))])
    orders = "".join(
        f'$ns_ at {t} "$node_(0) set X_ {t}"\n$ns_ at {t} "$node_(0) setdest {t} 900 1"\n' for t in (9, 30)
    )
    assert world_of(traces=write(tmp_path / "m.tcl", "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n" + orders)).recording


def test_one_warning_stands_for_all_files_that_share_it(tmp_path):
    for cab in range(20):
        rows = "".join(f"{cab},2020-03-02 10:0{minute}:00,10.00{minute},50.0{cab:03}\n" for minute in range(5))
        write(tmp_path / f"{cab}.txt", "\n" * (cab % 2) + "id,time,long,lat\n" + rows)
    with pytest.warns(InputWarning) as said:
        world_of(traces={"path": f"{tmp_path}/*.txt", "columns": ["user", "time", "longitude", "latitude"]})
    assert [str(warning.message).partition(": ")[2] for warning in said] == [
        "left out as a header; `columns` counts by position (and in 19 more files)"
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(t, "a", t / 100, 0) for t in range(200)], "hardly move, at up to 0.01 m/s"),
        ([(t, "a", 1000 * t, 0) for t in range(60)], "impossible speeds, up to 1,000 m/s"),
    ],
)
def test_odd_speeds_are_refused_until_the_units_are_stated(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        walk(tmp_path, rows)
    traces = {"path": tmp_path / "t.csv", "columns": {"time_s": "time", "x_m": "x", "y_m": "y"}}
    with pytest.warns(InputWarning, match=message):
        world_of(traces=traces, users=1, slots=3, slot_s=2)


def test_a_stray_point_is_refused_until_the_area_is_given(tmp_path):
    rows = [*((t, "a", t, 0) for t in range(60)), (500, "a", 0, 4e6)]
    with pytest.raises(InputError, match=r"line 62: .* map that is 4,000 km wide"):
        walk(tmp_path, rows)
    assert walk(tmp_path, rows, area_m=[100, 100]).area_xy[1].tolist() == [100, 100]
