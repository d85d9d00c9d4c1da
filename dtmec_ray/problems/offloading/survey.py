"""Summarising a loaded scenario, and checking that offloading is worthwhile on its map."""

from collections.abc import Sequence

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.core.world import SPLITS
from dtmec_ray.errors import warn
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.allocation.timing import joint_timing
from dtmec_ray.problems.offloading.data_files.traces.tracks import standing_still
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.world import World

_SAMPLED_TASKS = 60
_NEAR_HELPERS = 12
_RARE = 0.02


def offloading_share(instance: Instance) -> float:
    """The share of sampled tasks that a nearby helper would serve more cheaply, ignoring the flight."""
    task = np.random.default_rng(0).choice(instance.tasks, min(_SAMPLED_TASKS, instance.tasks), replace=False)[:, None]
    user_xy = instance.user_xy.reshape(-1, 2)[task]
    costs_j = []
    for mode in (Mode.LOCAL, Mode.DEVICE, Mode.UAV, Mode.RELAY):
        helper_xy = instance.device_xy if mode == Mode.DEVICE else instance.hover_xy
        near = np.linalg.norm(user_xy - helper_xy, axis=-1).argsort(axis=1)[:, :_NEAR_HELPERS]
        stages = Stages.of(instance, mode, task, near)
        costs_j.append(stages.cost_j(joint_timing(stages)).min(axis=1, initial=np.inf))
    return float(np.mean(np.min(costs_j[1:], axis=0) < costs_j[0]))


def warn_if_pointless(instances: Sequence[Instance], where: str) -> None:
    """Warn if nearly every task of these instances is best computed locally. All schemes would then be alike."""
    if all(offloading_share(each) <= _RARE for each in instances):
        instance = instances[0]
        share = offloading_share(instance)
        user_xy = instance.user_xy.reshape(-1, 2)
        distances = (_nearest(user_xy, xy) for xy in (instance.device_xy, instance.hover_xy))
        warn(
            "{}: offloading is worthwhile for {:.0%} of the tasks on this map. The nearest device is {}, and the "
            "nearest hover point {}. Crop with `region`, or place devices and hover_points near the users; "
            "`dtmec inspect` shows the map".format(where, share, *distances)
        )


def survey(world: World) -> dict[str, str]:
    """What `dtmec inspect` prints."""
    scenario = world.scenario
    low, high = world.area_xy
    facts = {
        "problem": scenario.problem,
        "episode": f"{scenario.users} users, {scenario.slots} slots of {scenario.slot_length_s:g} s",
        "extent": "{:,.0f} x {:,.0f} m, from ({:,.0f}, {:,.0f})".format(*(high - low), *low),
    }
    for key, (read, left_out) in world.counts.items():
        facts[f"points of {key}"] = f"{read:,} read" + (f", {left_out:,} left out" if scenario.region else "")
    user_xy = world.start_xy
    pieces = None
    if (recording := world.recording) and world.paths_xy:
        pieces = np.concatenate(list(world.paths_xy.values()))
        longest_s = (recording.stretch_slots.max(initial=1) - 1) * scenario.slot_length_s
        facts["users in the traces"] = f"{recording.users:,}"
        facts["time span"] = f"{recording.span_s:,.0f} s; the longest stretch is {longest_s:,.0f} s"
        facts["pieces"] = ", ".join(f"{len(world.paths_xy[split]):,} {split}" for split in SPLITS[::-1])
        facts["standing still"] = f"{standing_still(pieces).sum():,} of {len(pieces):,} pieces"
        user_xy = pieces.reshape(-1, 2)
    if world.task_rows:
        facts["task rows"] = ", ".join(f"{len(world.task_rows[split]):,} {split}" for split in SPLITS[::-1])
    instance = None if world.shortfall("test") else world.draw("test", 0)
    if user_xy is None and instance:
        user_xy = instance.user_xy.reshape(-1, 2)
    if pieces is None and instance:
        pieces = instance.user_xy.swapaxes(0, 1)
    if pieces is not None and pieces[:, 1:].size:
        speeds_mps = np.linalg.norm(np.diff(pieces, axis=1), axis=2) / scenario.slot_length_s
        facts["users' speeds"] = f"{np.median(speeds_mps):,.1f} m/s (median; at most {speeds_mps.max():,.1f} m/s)"
    for name, xy in (("devices", world.device_xy), ("hover points", world.hover_xy)):
        facts[name] = f"{len(xy):,}"
        if user_xy is not None and len(user_xy) and len(xy):
            facts[name] += f"; a user's nearest is {_nearest(user_xy, xy)}"
    facts |= scenario.map_facts(world.hover_xy)
    if instance:
        facts["offloading is worthwhile"] = (
            f"for about {offloading_share(instance):.0%} of the tasks, ignoring the flight"
        )
    if shortfall := next(filter(None, map(world.shortfall, SPLITS)), ""):
        facts["too short"] = shortfall
    return facts


def _nearest(user_xy: Floats, helper_xy: Floats) -> str:
    if not len(helper_xy):
        return "missing"
    step = 1 + len(user_xy) * len(helper_xy) // 2_000_000
    distance_m = np.linalg.norm(user_xy[::step, None] - helper_xy, axis=-1).min(axis=1)
    return f"{np.median(distance_m):,.0f} m away (median; at most {distance_m.max():,.0f} m)"
