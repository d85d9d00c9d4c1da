"""Fleets that are small enough to enumerate."""

import itertools

import numpy as np
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray.problems.fleet.costs import option_costs

_OPTIONS = {"fading": {"air_k": 2, "ground_k": 0}, "sharing": "equal", "offloading": "partial"}
COMBINATIONS = [dict(some) for count in range(4) for some in itertools.combinations(_OPTIONS.items(), count)]
SHARED = {"base": "fleet_shared", "users": 6, "slots": 8, "area_m": [300, 300], "hover_points": {"grid": [7, 7]}}


@st.composite
def tiny_fleets(draw, **options):
    """Three points in a row, whose ends may be out of each other's reach. Seats are scarce and tasks can be late."""
    keys = {
        "problem": "fleet",
        "users": 3,
        "slots": 3,
        "uavs": draw(st.integers(1, 2)),
        "uav_channels": draw(st.integers(1, 3)),
        "area_m": [900, 200],
        "hover_points": {"grid": [3, 1]},
        "devices": [[200, 100]][: draw(st.integers(0, 1))],
        "uav_speed_mps": draw(st.sampled_from([150, 300])),
        "flight_weight": draw(st.sampled_from([0, 1e-6, 1e-5])),
        "latency_weight_w": draw(st.sampled_from([0, 0.2, 3])),
        "task_mbit": draw(st.sampled_from([2, 4, 7])),
        "air_channel": draw(st.sampled_from(["urban", "high_rise", "free_space"])),
        "deviation_hz": draw(st.sampled_from([0, 3e8])),
    }
    return dtmec_ray.instance(keys | options, draw(st.integers(0, 1000)))


def enumerated_optimum_j(instance):
    """Every assignment at every placement of the UAVs, joined by every route. No solver and no table."""
    fleets, devices = list(itertools.product(range(instance.points), repeat=instance.uavs)), instance.devices
    ground_j, reach_m = option_costs.ground_costs_j(instance), instance.constants.uav_speed_mps * 2
    room = [instance.users, *[1] * devices, *[instance.constants.uav_channels] * instance.uavs]
    places = [p for p in itertools.product(range(len(room)), repeat=3) if all(p.count(i) <= room[i] for i in p)]
    levels = [[min(p.count(i), instance.loads) - 1 for i in p] for p in places]
    slot_j = {}
    for fleet in fleets:
        air_j = np.minimum(*np.split(option_costs.route_costs_j(instance, np.tile(fleet, (3, 1))), 2, axis=3))
        by_load_j = np.stack([np.concatenate([ground_j, each_j], axis=2) for each_j in air_j], axis=1)
        slot_j[fleet] = by_load_j[:, levels, range(3), places].sum(axis=2).min(axis=1)
    totals_j = []
    for route in itertools.product(fleets, repeat=3):
        legs = np.array([instance.uav_start, *route])
        if (np.abs(np.diff(instance.hover_xy[legs, 0], axis=0)) <= reach_m).all():
            totals_j.append(
                sum(slot_j[f][n] for n, f in enumerate(route)) + instance.flight_j(legs[:-1], legs[1:]).sum()
            )
    return min(totals_j)
