"""A study's part beside the one that its folder holds. Both are given as `config.yaml` has them."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dtmec_ray.core.registry import scenario_type
from dtmec_ray.migrations import FolderOrigin

Keys = dict[str, Any]
_FREE_TO_CHANGE = ("evaluation.test_episodes", "evaluation.sweep", "evaluation.trace", "training.compile")


def new_names(old: Keys, new: Keys) -> dict[str, str]:
    """By its old name, the new one of each scheme that has nothing else changed."""
    gone = [scheme for scheme in old["schemes"] if scheme not in new["schemes"]]
    added = [scheme for scheme in new["schemes"] if scheme not in old["schemes"]]
    names = {}
    for scheme in gone:
        same = next((other for other in added if other | {"name": ""} == scheme | {"name": ""}), None)
        if same:
            names[scheme["name"]] = same["name"]
            added.remove(same)
    kept = {scheme["name"] for scheme in old["schemes"]} - names.keys()
    return {before: now for before, now in names.items() if now not in kept}


def renamed(part: Keys, names: Mapping[str, str]) -> Keys:
    return part | {"schemes": [each | {"name": names.get(each["name"], each["name"])} for each in part["schemes"]]}


def differences(old: Keys, new: Keys, origin: FolderOrigin) -> list[str]:
    """A line for each change that the folder cannot take."""
    scenario = scenario_type(new["scenario"])
    file_keys = (*scenario.file_keys, "path", "policy")
    free = (*_FREE_TO_CHANGE, *(f"scenario.{key}" for key in scenario.scoring_keys))

    def differs(key: str, stored: Any, today: Any) -> bool:
        moved = key.rpartition(".")[2] in file_keys and _both_paths(stored, today)
        is_free = ".".join(key.split(".")[:2]) in free
        if stored == today or key in new["sweep"] or moved or is_free:
            return False
        return not origin.same_setting(key, stored, today)

    found = []
    if set(old["sweep"]) != set(new["sweep"]):
        found.append(f"sweep: the folder has the keys {list(old['sweep'])}, this study {list(new['sweep'])}")
    for section in ("scenario", "evaluation", "search"):
        found += _changes(old[section], new[section], section, differs)
    schemes = {scheme["name"]: scheme for scheme in old["schemes"]}
    for scheme in new["schemes"]:
        changes = _changes(schemes.get(scheme["name"], scheme), scheme, "", differs)
        found += [f"{line} (scheme {scheme['name']})" for line in changes]
    return found


def joined(old: Keys, new: Keys) -> Keys:
    """`new`, with the seeds, schemes and sweep values that only `old` has."""
    schemes = {scheme["name"]: scheme for scheme in (*old["schemes"], *new["schemes"])}
    names = union([s["name"] for s in old["schemes"]], [s["name"] for s in new["schemes"]])
    return new | {
        "seeds": union(old["seeds"], new["seeds"]),
        "schemes": [schemes[name] for name in names],
        "sweep": {key: union(old["sweep"][key], values) for key, values in new["sweep"].items()},
    }


def union(old: list[Any], new: list[Any]) -> list[Any]:
    """In the order of `new` if that has everything, so that the table is what a fresh run would give."""
    return new if all(item in new for item in old) else old + [item for item in new if item not in old]


def _changes(old: Any, new: Any, key: str, differs: Callable[[str, Any, Any], bool]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), f"{key}.{name}".lstrip("."), differs)
    elif differs(key, old, new):
        yield f"{key}: the folder has {old!r:.80}, this study {new!r:.80}"


def _both_paths(old: Any, new: Any) -> bool:
    """A file may move, as it does under `ray job submit`; its content is compared through the cells' keys."""
    return all(isinstance(v, str) and os.path.isabs(v) for v in (old, new))
