"""From a scenario to a world: read its files, project them and place the points."""

from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.places import Places, project, read_places
from dtmec_ray.inputs.tasks import read_tasks
from dtmec_ray.inputs.trace_files import read_tracks
from dtmec_ray.inputs.tracks import cut_pieces
from dtmec_ray.model.scenario import LatLon, Pattern, Scenario
from dtmec_ray.model.world import World, deal

_BASE_STATION_OFFSET_M = 300.0


def build_world(scenario: Scenario) -> World:
    """Read every file that `scenario` names."""
    places = {
        key: read_places(Path(path))
        for key in ("devices", "hover_points", "user_positions")
        if isinstance(path := getattr(scenario, key), str)
    }
    if traces := scenario.traces:
        tracks = read_tracks(traces.path, traces.format, traces.day_first, traces.degrees)
        places["traces"] = tracks.places
    if isinstance(station := scenario.base_station_xy, LatLon):
        if not places:
            raise InputError("base_station_xy: latitude and longitude need a map in latitude and longitude")
        places["base_station_xy"] = Places("base_station_xy", np.array([[station.longitude, station.latitude]]), True)
    xy = project(places, outside={"base_station_xy"})
    station_xy = xy.pop("base_station_xy")[0] if isinstance(station, LatLon) else station
    area_xy = _area_xy(scenario, xy)
    if station_xy is None:
        station_xy = (area_xy[:, 0].mean(), area_xy[0, 1] - _BASE_STATION_OFFSET_M)

    start_xy = crowd_xy = xy.get("user_positions")
    if start_xy is not None and len(start_xy) < scenario.users:
        raise InputError(f"{scenario.user_positions}: {len(start_xy)} positions are too few for {scenario.users} users")
    if start_xy is not None and ((start_xy < area_xy[0]) | (start_xy > area_xy[1])).any():
        raise InputError(f"{scenario.user_positions}: some positions lie outside area_m; leave area_m out to fit them")
    paths_xy = None
    if traces:
        pieces = cut_pieces(tracks, xy["traces"], scenario.slot_length_s, scenario.slots, traces.max_gap_s)
        paths_xy = deal(pieces, scenario.users)
        # Clusters must not learn where the test users go, unless there is nothing to train on.
        crowd_xy = (paths_xy["train"] if len(paths_xy["train"]) else pieces).reshape(-1, 2)

    counts = [len(xy[key]) if key in xy else _count(getattr(scenario, key)) for key in ("devices", "hover_points")]
    scenario.instance_type.check_size(scenario.slots, scenario.users, *counts)
    device_xy, hover_xy = (
        xy[key] if key in xy else _points_xy(key, getattr(scenario, key), area_xy, crowd_xy)
        for key in ("devices", "hover_points")
    )
    task_rows = None
    if scenario.tasks:
        task_rows = deal(read_tasks(Path(scenario.tasks), *scenario.longest_deadline), 1)
    return World(scenario, area_xy, np.array(station_xy), device_xy, hover_xy, start_xy, paths_xy, task_rows)


def _area_xy(scenario: Scenario, xy: dict[str, Floats]) -> Floats:
    if scenario.area_m or not xy:
        return np.array([(0.0, 0.0), scenario.area_m or scenario.default_area_m])
    every_xy = np.concatenate(list(xy.values()))
    low = every_xy.min(axis=0)
    return np.array([low, np.maximum(every_xy.max(axis=0), low + 1.0)])


def _count(rule: Pattern | tuple[tuple[float, float], ...]) -> int:
    if not isinstance(rule, Pattern):
        return len(rule)
    return rule.grid[0] * rule.grid[1] if rule.grid else rule.clusters or 0


def _points_xy(
    key: str, rule: Pattern | tuple[tuple[float, float], ...], area_xy: Floats, crowd_xy: Floats | None
) -> Floats:
    if not isinstance(rule, Pattern):
        return np.array(rule, dtype=np.float64).reshape(-1, 2)
    if rule.grid:
        x, y = (low + (np.arange(n) + 0.5) * (high - low) / n for n, low, high in zip(rule.grid, *area_xy, strict=True))
        return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    from scipy.cluster.vq import kmeans2

    if crowd_xy is None:
        raise InputError(f"{key}: clusters need user_positions or traces")
    distinct_xy = np.unique(crowd_xy[:: 1 + len(crowd_xy) // 50_000], axis=0)
    if len(distinct_xy) < _count(rule):
        raise InputError(f"{key}: {rule.clusters} clusters are more than the {len(distinct_xy)} places of the users")
    centres: Floats = kmeans2(distinct_xy, _count(rule), iter=50, minit="++", rng=np.random.default_rng(0))[0]
    return centres[np.lexsort(centres.T)]
