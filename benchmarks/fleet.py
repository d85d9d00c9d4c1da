"""The fleet's bound and plan: against HiGHS, and at ten times the slots, the users and the hover points."""

import statistics
import time

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import dtmec_ray
from benchmarks.common import timed
from benchmarks.sizes import peak_bytes
from dtmec_ray.problems.fleet.planning.optimum import planner_for, route_and_bound

HIGHS_LIMIT_S = 120
# Sides of the grid and slots, at the spacing, the UAVs and the users of `fleet`.
LADDER = ((6, 8), (8, 10), (10, 14), (12, 18), (15, 25), (18, 35), (21, 50), (25, 100))
SIZES = {
    "fleet": {},
    "slots_x10": {"slots": 1000},
    "users_x10": {"users": 200},
    "points_x10": {"area_m": [3160, 3160], "hover_points": {"grid": [79, 79]}},
}


def solve(instance):
    """Cost table, bound and plan. Returns the planner, the plan's objective and the bound."""
    planner = planner_for(instance)
    route, bound_j = route_and_bound(planner, instance)
    return planner, planner.objective_j(route), bound_j


def program(planner):
    """The problem as a MILP on the same cost table: a flow of UAVs through time, and tasks on the seats that it brings.

    The UAVs are alike, so they share one flow. Points out of reach, and options dearer than local, get no variable.
    """
    slots, users, points = planner.tables_j[0][0].shape
    origin = np.repeat(np.arange(points), np.diff(planner.moves.first))
    here, arcs = np.isin(np.arange(points), planner.starts), []
    reached = np.zeros((slots, points), dtype=bool)
    for slot in range(slots):
        usable = np.flatnonzero(here[origin])
        arcs += [(slot, move) for move in usable]
        here = reached[slot] = np.isin(np.arange(points), planner.moves.target[usable])
    arc_slot, move = np.array(arcs).T
    saving_j, device_j = (
        costs_j - planner.ground_j[..., :1] for costs_j in (planner.tables_j[0][0], planner.ground_j[..., 1:])
    )
    air, ground = np.nonzero((saving_j < 0) & reached[:, None]), np.nonzero(device_j < 0)
    sizes = [len(move), slots * points, len(air[0]), len(ground[0])]
    flow, present, seat, device = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def rows(count, *terms, low=-np.inf, high):
        row, column, value = (
            np.concatenate(part) for part in zip(*(np.broadcast_arrays(*t) for t in terms), strict=True)
        )
        return LinearConstraint(sparse.csr_array((value, (row, column)), shape=(count, sum(sizes))), low, high)

    place, cells, each = air[0] * points + air[2], np.arange(slots * points), np.arange(len(seat))
    supply = np.bincount(planner.starts, minlength=slots * points)
    constraints = [
        rows(
            len(cells),
            (arc_slot * points + planner.moves.target[move], flow, 1.0),
            (cells, present, -1.0),
            low=0,
            high=0,
        ),
        rows(
            len(cells),
            (arc_slot * points + origin[move], flow, 1.0),
            (cells[points:], present[:-points], -1.0),
            low=supply,
            high=supply,
        ),
        rows(len(cells), (place, seat, 1.0), (cells, present, -float(planner.channels)), high=0),
        rows(len(seat), (each, seat, 1.0), (each, present[place], -1.0), high=0),
        rows(slots * users, (air[0] * users + air[1], seat, 1.0), (ground[0] * users + ground[1], device, 1.0), high=1),
        rows(slots * device_j.shape[2], (ground[0] * device_j.shape[2] + ground[2], device, 1.0), high=1),
    ]
    costs_j = np.concatenate([planner.moves.cost_j[move], np.zeros(len(cells)), saving_j[air], device_j[ground]])
    # The local costs enter through a variable fixed at 1, so that the gap is a share of the whole objective.
    low, high = np.zeros(sum(sizes)), np.full(sum(sizes), float(len(planner.starts)))
    constraints = [LinearConstraint(sparse.hstack([c.A, np.zeros((c.A.shape[0], 1))]), c.lb, c.ub) for c in constraints]
    whole = np.append(np.isin(np.arange(sum(sizes)), present), False)
    return {
        "c": np.append(costs_j, planner.ground_j[..., 0].sum()),
        "constraints": constraints,
        "integrality": whole,
        "bounds": Bounds(np.append(low, 1), np.append(high, 1)),
    }


def race():
    """Each rung that HiGHS finishes in time. It is given our cost table, whose time counts against us alone."""
    rungs = []
    for side, slots in LADDER:
        instance = dtmec_ray.instance("fleet", slots=slots, area_m=[40 * side] * 2, hover_points={"grid": [side] * 2})
        planner, objective_j, bound_j = solve(instance)
        ours_s = statistics.median(timed(lambda instance=instance: solve(instance)) for _ in range(3))
        gap, problem = 1 - bound_j / objective_j, program(planner)
        started_s = time.perf_counter()
        found = milp(**problem, options={"mip_rel_gap": gap, "time_limit": HIGHS_LIMIT_S})
        highs_s = time.perf_counter() - started_s
        if found.status or highs_s > HIGHS_LIMIT_S:
            break
        # Each side's bound must lie below the other's plan.
        assert bound_j <= found.fun * (1 + 1e-6)
        assert found.mip_dual_bound <= objective_j * (1 + 1e-6)
        rungs.append({"points": side**2, "slots": slots, "gap": gap, "ours_s": ours_s, "highs_s": highs_s})
    return rungs


def measure():
    solve(dtmec_ray.instance("fleet", slots=2))  # Compiles.
    instances = {size: dtmec_ray.instance("fleet", **keys) for size, keys in SIZES.items()}
    seconds = {size: timed(lambda i=instance: solve(i)) for size, instance in instances.items()}
    seconds["fleet"] = statistics.median(
        [seconds["fleet"], *(timed(lambda: solve(instances["fleet"])) for _ in range(2))]
    )
    peaks = {size: peak_bytes(lambda i=instance: solve(i)) for size, instance in instances.items()}
    growth = {
        size: {"time": seconds[size] / seconds["fleet"], "memory": peaks[size] / peaks["fleet"]} for size in SIZES
    }
    large_s, rungs = timed(lambda: solve(dtmec_ray.instance("fleet_large"))), race()
    return {
        "fleet": {
            "episode_s": seconds["fleet"],
            "large_episode_s": large_s,
            "growth": growth,
            "rungs": rungs,
            "highs_over_ours": rungs[-1]["highs_s"] / rungs[-1]["ours_s"],
        }
    }
