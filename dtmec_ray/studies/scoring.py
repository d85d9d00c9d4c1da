"""Scoring a policy on held-out instances; shared by trials, refiners and the Python API."""

from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path

from dtmec_ray.inputs.plugins import Plugin, is_class_reference
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.model.world import Split, World
from dtmec_ray.planning.custom import custom_controller
from dtmec_ray.planning.solve import POLICIES, Case, Decider

_KEPT_SETS = 3
_cases: OrderedDict[tuple[str, Split, int], list[Case]] = OrderedDict()


def held_out(world: World, split: Split, count: int) -> list[Case]:
    """The first `count` instances of a split. The last few sets are kept, with their prices and bounds."""
    key = (world.fingerprint, split, count)
    _cases[key] = _cases.pop(key, []) or [Case(world.draw(split, number), number) for number in range(count)]
    if len(_cases) > _KEPT_SETS:
        _cases.popitem(last=False)
    return _cases[key]


def find_policy(name: str, folders: Sequence[Path]) -> str | Plugin | PolicyFiles:
    """A built-in policy's name, a user's `module:Class`, or a saved policy's folder or shipped name."""
    if name in POLICIES:
        return name
    return Plugin.find(name, folders) if is_class_reference(name) else PolicyFiles.find(name, folders)


def decider_for(policy: str | Plugin | PolicyFiles) -> Decider:
    """What makes the choices of a built-in, a user's or a saved policy. Only the last needs torch."""
    if isinstance(policy, str):
        return POLICIES[policy]
    if isinstance(policy, Plugin):
        return custom_controller(policy.load())
    from dtmec_ray.learning.saved import saved_controller

    return saved_controller(policy)
