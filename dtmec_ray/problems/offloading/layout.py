"""Loading a scenario: reading its files, projecting them and placing the points."""

import math
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.world import Split, stream
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.constants import FREE_SPACE, TERRAINS, read_loss_table
from dtmec_ray.problems.offloading.data_files.headers import Columns, Wanted
from dtmec_ray.problems.offloading.data_files.places import (
    Places,
    project,
    project_region,
    read_places,
    require_not_vast,
    within,
)
from dtmec_ray.problems.offloading.data_files.table_files import read_table
from dtmec_ray.problems.offloading.data_files.traces.files import read_tracks
from dtmec_ray.problems.offloading.data_files.traces.tracks import Stretches, check_splits, check_tracks
from dtmec_ray.problems.offloading.forms import LatLon, Pattern, Traces, data_file
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.scenario import FILE_KEYS, PAPER_AREA_M, PAPER_DEVICES, Scenario
from dtmec_ray.problems.offloading.world import Recording, World, deal, deal_tasks

_PLACE_KEYS = ("devices", "hover_points", "user_positions")
_BASE_STATION_OFFSET_M = 300.0
# The keys that decide what is taken from data files, which are read once.
_READING_KEYS = (*FILE_KEYS, "users", "slots", "slot_s", "turn_s", "area_m", "region", "base_station_xy")
TRIED_DRAWS = 30
_COLUMNS: Wanted = {
    "size": ("size", "task_size", "task", "data", "data_size", "task_bits", "bits", "task_mbit", "mbit"),
    "cycles": ("cycles_per_bit", "task_cycles_per_bit", "cycles_bit", "cycles_per"),
    "deadline": ("deadline", "task_deadline"),
}


class VariedWorld(World):
    """A world in which each episode first samples the keys under `vary`."""

    def draw(self, split: Split, *number: int) -> Instance:
        return self.varied(split, *number).draw(split, *number)

    def varied(self, split: Split, *number: int) -> World:
        rng = stream(split, number, 3)
        data = self.scenario.model_dump(exclude={"vary"})
        drawn = {key: self.scenario.vary[key].draw(rng) for key in sorted(self.scenario.vary)}
        for key, value in drawn.items():
            data = self.scenario.with_key(data, key, value)
        scenario = validate(type(self.scenario), data, Source(f"vary, having drawn {drawn}"))
        if not _names_files(scenario):
            return _world(scenario)
        if fixed := [key for key in drawn if key in _READING_KEYS]:
            raise InputError(f"vary.{fixed[0]}: cannot vary in a scenario that reads data files")
        return replace(World(*(getattr(self, field.name) for field in fields(self))), scenario=scenario)


def build_world(scenario: Scenario) -> World:
    """Read every file that `scenario` names, and warn about suspicious settings."""
    world = _world(scenario)
    for key, reason in world.scenario.ignored_keys().items():
        if key in scenario.vary:
            raise InputError(f"vary.{key}: has no effect {reason}")
    for message in [*_ignored_key_warnings(world.scenario), *_check_map(world)]:
        warn(message)
    return world


def _check_map(world: World) -> list[str]:
    return world.scenario.check_map(len(world.device_xy), world.hover_xy, world.area_xy)


def _ignored_key_warnings(scenario: Scenario) -> list[str]:
    defaults = type(scenario).model_validate({"problem": scenario.problem})
    return [
        f"{key}: has no effect {reason}"
        for key, reason in scenario.ignored_keys().items()
        if getattr(scenario, key) != getattr(defaults, key)
    ]


def _world(scenario: Scenario) -> World:
    files = {key: file for key in _PLACE_KEYS if (file := data_file(getattr(scenario, key)))}
    places = {key: read_places(Path(file.path), file.columns, file.sheet) for key, file in files.items()}
    if traces := scenario.traces:
        tracks = read_tracks(
            traces.path,
            traces.format,
            traces.day_first,
            traces.degrees,
            traces.columns,
            traces.frame_rate_hz,
            traces.sheet,
        )
        places["traces"] = tracks.places
    xy, area_xy = _projected(scenario, places)
    station_xy = xy.pop("base_station_xy")[0] if "base_station_xy" in xy else scenario.base_station_xy
    if station_xy is None:
        station_xy = (area_xy[:, 0].mean(), area_xy[0, 1] - _BASE_STATION_OFFSET_M)
    counts = _crop(scenario, xy, area_xy) if scenario.region else {key: (len(p), 0) for key, p in xy.items()}

    start_xy = xy.get("user_positions")
    crowd_xy = start_xy
    if start_xy is not None:
        source = files["user_positions"].path
        if len(start_xy) < scenario.users:
            raise InputError(f"{source}: {len(start_xy)} positions are too few for {scenario.users} users")
        if not within(start_xy, area_xy).all():
            raise InputError(f"{source}: some positions are outside area_m; leave area_m out, or crop with region")
    paths_xy = None
    recording = None
    if traces:
        kept_xy = area_xy if scenario.region else None
        stretches = Stretches.of(tracks, xy["traces"], scenario.slot_length_s, traces.max_gap_s, kept_xy)
        check_tracks(tracks, stretches)
        if not tracks.has_gaps and traces.max_gap_s != Traces.model_fields["max_gap_s"].default:
            warn("traces.max_gap_s: has no effect on exact paths, which have no gaps")
        stretches = stretches if kept_xy is None else stretches.cropped(kept_xy)
        recording = Recording(stretches.users, float(np.ptp(tracks.time_s)), stretches.slots, stretches.gaps)
        pieces = stretches.pieces(scenario.slots)
        paths_xy = deal(pieces, scenario.users)
        check_splits(traces.path, paths_xy)
        # Clusters must not learn where the test users go, unless there is nothing to train on.
        crowd_xy = (paths_xy["train"] if len(paths_xy["train"]) else pieces).reshape(-1, 2)
        if not len(pieces):
            crowd_xy = np.concatenate([np.empty((0, 2)), *(points for _, points in stretches.parts)])

    sizes = [
        len(xy[key]) if key in xy else _count(getattr(scenario, key), area_xy) for key in ("devices", "hover_points")
    ]
    scenario.instance_type.check_size(scenario.slots, scenario.users, *sizes)
    device_xy, hover_xy = (
        xy[key] if key in xy else _points_xy(key, getattr(scenario, key), area_xy, crowd_xy)
        for key in ("devices", "hover_points")
    )
    task_rows = None
    if tasks := data_file(scenario.tasks):
        task_rows = deal_tasks(read_tasks(Path(tasks.path), *scenario.longest_deadline, tasks.columns, tasks.sheet))
    station = np.array(station_xy)
    scenario = _with_channel(scenario, np.vstack([area_xy, station]), hover_xy)
    parts = (scenario, area_xy, station, device_xy, hover_xy, start_xy, paths_xy, task_rows, recording, counts)
    if not scenario.vary:
        return World(*parts)
    world = VariedWorld(*parts)
    for number in range(TRIED_DRAWS):  # An invalid range should fail now, and not during training.
        _check_map(world.varied("train", number))
    return world


def _names_files(scenario: Scenario) -> bool:
    named = [key for key in FILE_KEYS if data_file(getattr(scenario, key))]
    return bool(set(named) - ({"air_channel"} if scenario.air_channel in (FREE_SPACE, *TERRAINS) else set()))


def _projected(scenario: Scenario, places: dict[str, Places]) -> tuple[dict[str, Floats], Floats]:
    """The places in metres, and the corners of the area."""
    region = scenario.region
    station = scenario.base_station_xy
    if isinstance(station, LatLon):
        if not places and not (region and isinstance(region.centre, LatLon)):
            raise InputError("base_station_xy: latitude and longitude need a map in latitude and longitude")
        places = places | {"base_station_xy": _place("base_station_xy", station)}
    if region is None:
        xy = project(places, outside={"base_station_xy"})
        if not scenario.area_m:
            require_not_vast(list(places.values()))
        return xy, _area_xy(scenario, {key: p for key, p in xy.items() if key != "base_station_xy"})
    users_first = dict(sorted(places.items(), key=lambda item: item[0] not in ("traces", "user_positions")))
    centre = region.centre if region.centre == "busiest" else _place("region.centre", region.centre)
    return project_region(users_first, centre, np.array(region.size_m))


def _with_channel(scenario: Scenario, ground_xy: Floats, hover_xy: Floats) -> Scenario:
    """The scenario with its air channel's file read in."""
    channel = scenario.air_channel
    if not isinstance(channel, tuple) and channel not in (FREE_SPACE, *TERRAINS) and (file := data_file(channel)):
        channel = read_loss_table(Path(file.path), file.columns, file.sheet)
    if isinstance(channel, tuple):
        reach_m = np.abs(ground_xy[:, None] - hover_xy)
        farthest_m = max(np.hypot(*reach_m[:2].max(axis=0).T).max(), np.hypot(*reach_m[2].T).max())
        if farthest_m > channel[-1][0]:
            end_m = channel[-1][0]
            raise InputError(
                f"air_channel: ends at {end_m:g} m, and links reach {math.ceil(farthest_m):,} m; add a row for that "
                "distance, or crop the map with region"
            )
    return scenario.model_copy(update={"air_channel": channel})


def _place(key: str, place: LatLon | tuple[float, float]) -> Places:
    degrees = isinstance(place, LatLon)
    return Places(key, np.array([(place.longitude, place.latitude) if isinstance(place, LatLon) else place]), degrees)


def _crop(scenario: Scenario, xy: dict[str, Floats], area_xy: Floats) -> dict[str, tuple[int, int]]:
    """Remove the points outside the region from `xy`. Returns for each key the points read and the points removed."""
    for key in ("devices", "hover_points"):
        if (listed := getattr(scenario, key)) == PAPER_DEVICES:
            xy[key] = area_xy[0] + np.array(listed) / PAPER_AREA_M * np.ptp(area_xy, axis=0)
        elif listed and isinstance(listed, tuple):
            xy[key] = np.array(listed)
    counts = {}
    for key, points in xy.items():
        inside = within(points, area_xy)
        if not inside.any():
            raise InputError(f"{key}: none of its {len(points)} points is in the region")
        counts[key] = (len(points), int((~inside).sum()))
        if not inside.all():
            warn(f"region: left out {counts[key][1]:,} of the {len(points):,} points of {key}")
        xy[key] = points if key == "traces" else points[inside]  # Tracks are cut where they leave.
    return counts


def _area_xy(scenario: Scenario, xy: dict[str, Floats]) -> Floats:
    if scenario.area_m or not xy:
        return np.array([(0.0, 0.0), scenario.area_m or scenario.default_area_m])
    every_xy = np.concatenate(list(xy.values()))
    low = every_xy.min(axis=0)
    return np.array([low, np.maximum(every_xy.max(axis=0), low + 1.0)])


def _count(rule: Pattern | tuple[tuple[float, float], ...], area_xy: Floats) -> int:
    if not isinstance(rule, Pattern):
        return len(rule)
    return rule.clusters or math.prod(_grid(rule, area_xy))


def _grid(rule: Pattern, area_xy: Floats) -> list[int]:
    """The columns and the rows."""
    if rule.step_m:
        return [max(1, math.ceil(side_m / rule.step_m - 1e-9)) for side_m in np.ptp(area_xy, axis=0)]
    return list(rule.grid or ())


def _points_xy(
    key: str, rule: Pattern | tuple[tuple[float, float], ...], area_xy: Floats, crowd_xy: Floats | None
) -> Floats:
    if not isinstance(rule, Pattern):
        return np.array(rule, dtype=np.float64).reshape(-1, 2)
    if not rule.clusters:
        axes = []
        for count, low, high in zip(_grid(rule, area_xy), *area_xy, strict=True):
            if rule.step_m:
                axes.append((low + high) / 2 + (np.arange(count) - (count - 1) / 2) * rule.step_m)
            else:
                axes.append(low + (np.arange(count) + 0.5) * (high - low) / count)
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    from scipy.cluster.vq import kmeans2

    if crowd_xy is None:
        raise InputError(f"{key}: clusters need user_positions or traces")
    distinct_xy = np.unique(crowd_xy[:: 1 + len(crowd_xy) // 50_000], axis=0)
    if len(distinct_xy) < rule.clusters:
        raise InputError(f"{key}: {rule.clusters} clusters are more than the {len(distinct_xy)} places of the users")
    centres: Floats = kmeans2(distinct_xy, rule.clusters, iter=50, minit="++", rng=np.random.default_rng(0))[0]
    return centres[np.lexsort(centres.T)]


def read_tasks(
    path: Path, longest_s: float, span: str = "a slot", columns: Columns | None = None, sheet: str | None = None
) -> Floats:
    """[rows, 3] Bits, cycles per bit and deadline, which may last up to `span` of `longest_s`."""
    table = read_table(path, [_COLUMNS], columns, sheet=sheet)
    size = table.columns["size"]
    header = size.header.lower()
    if not size.unit and "bit" not in header:
        for row, cell in enumerate(size.cells.to_pylist()):
            if cell[-1:].isdigit():
                raise table.fault("size", row, f"'{cell}' has no unit; name the column size_bits or size_mbit")
    bits = table.numbers("size", "Mbit") * 1e6 if "mbit" in header and not size.unit else table.numbers("size", "bit")
    rows = np.column_stack([bits, table.numbers("cycles", ""), table.numbers("deadline", "s")])
    for field, values in zip(_COLUMNS, rows.T, strict=True):
        if (values <= 0).any():
            row = int((values <= 0).argmax())
            raise table.fault(field, row, f"must be above 0, not {table.columns[field].cell(row)}")
    if (long := rows[:, 2] > longest_s * (1 + 1e-9)).any():
        row = int(long.argmax())
        raise table.fault("deadline", row, f"{rows[row, 2]:g} s is longer than {span} of {longest_s:g} s")
    return rows
