"""The frozen suite: its instances, their stored bounds, and running one policy on them."""

import functools
import hashlib
import json
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dtmec_ray.config.schema import check_format, suggestion
from dtmec_ray.config.text import read_json
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.registry import load_scenario, problem_of
from dtmec_ray.core.trainer import Policy
from dtmec_ray.errors import InputError, RunError, warn
from dtmec_ray.files import shipped
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.problems.offloading.analysis.explain import solutions, split_excess
from dtmec_ray.problems.offloading.base import map_world
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.instance_file import instance_data, save_instance
from dtmec_ray.problems.offloading.world import World
from dtmec_ray.studies.policies import BuiltInRule, OwnRule, find_policy

FORMAT = 1
# A version of the suite never changes. Each file holds what its version adds: scenarios, or results on earlier ones.
VERSIONS = (1, 2)
MEASURES = ("objective_j", "misses")
_CHUNKS = 5


@dataclass(frozen=True, eq=False)
class Entry:
    """One scenario of the suite. Lists have an item for each of its test episodes."""

    name: str
    scenario: dict[str, Any]
    allocation: str
    digests: list[str]
    bounds: list[dict[str, float]]
    results: dict[str, dict[str, list[float]]]  # By scheme and measure.
    version: int = 1  # The version of the suite that it was loaded from.

    @functools.cached_property
    def world(self) -> World:
        return map_world(load_scenario(self.scenario))

    @property
    def problem(self) -> Problem:
        return problem_of(self.world.scenario)

    def instance(self, number: int) -> Instance:
        """Draw that episode, and check that it is the one on which the stored results were made."""
        drawn = self.world.draw("test", number)
        if instance_digest(drawn) != self.digests[number]:
            raise RunError(
                f"episode {number} of {self.name} is not the one in suite {self.version}, so no stored result applies; "
                "this NumPy may draw other random numbers than the one in constraints.txt"
            )
        return drawn


def instance_digest(instance: Instance) -> str:
    """The hash of an instance's content. It uses single precision, so rounding differences do not matter."""

    def rounded(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: rounded(inner) for key, inner in value.items()}
        return np.array(value, dtype="<f4").tobytes().hex() if isinstance(value, list | float) else value

    return hashlib.sha256(json.dumps(rounded(instance_data(instance)), sort_keys=True).encode()).hexdigest()[:16]


def load_suite(names: Sequence[str] | None = None, version: int | None = None) -> list[Entry]:
    """The named scenarios, or all of them. The default `version` is the first that has those names."""
    if version is not None and version not in VERSIONS:
        raise InputError(f"suite: expected version {' or '.join(map(str, VERSIONS))}, not {version!r:.40}")
    scenarios: dict[str, dict[str, Any]] = {}
    for loaded in VERSIONS:
        path = shipped("results/suite") / f"v{loaded}.json"
        data = read_json(path)
        check_format(data, FORMAT, str(path))
        for name, added in data["scenarios"].items():
            earlier = scenarios.get(name, {"results": {}})
            scenarios[name] = earlier | added | {"results": earlier["results"] | added["results"]}
        if loaded == version or (version is None and scenarios.keys() >= set(names or ())):
            break
    for name in names or ():
        if name not in scenarios:
            suite = f"suite {version}" if version else "the suite"
            raise InputError(f"scenario '{name}' is not in {suite}; {suggestion(name, scenarios)}")
    return [Entry(name, **entry, version=loaded) for name, entry in scenarios.items() if not names or name in names]


def export(entries: Sequence[Entry], folder: Path) -> None:
    """Write each instance as SCENARIO/NUMBER.json."""
    for entry in entries:
        for number in range(len(entry.digests)):
            save_instance(entry.instance(number), folder / entry.name / f"{number:03d}.json")


def fitting(entries: Sequence[Entry], policy: Any, *, named: bool, trust: bool = False) -> dict[Entry, Policy]:
    """The entries that the policy can run on, each with the loaded policy. If they were `named`, all must fit."""
    found = {}
    faults = []
    for entry in entries:
        try:
            own = find_policy(entry.problem, policy, trust=trust)
            controller = own.controller(entry.problem)
        except InputError as error:
            faults.append(f"{entry.name}: {error}" if named else str(error))
            continue
        try:
            # Saved policies and agents have networks, which may serve one size of scenario alone.
            if isinstance(own, PolicyFiles) or (isinstance(own, OwnRule) and hasattr(own.load(), "act")):
                entry.problem.try_controller(controller, entry.instance(0))
            found[entry] = own
        except InputError as error:
            faults.append(f"{entry.name}: {error}")
            if not named:
                warn(f"left out {faults[-1]}")
    if faults and (named or not found):
        raise InputError("\n".join(dict.fromkeys(faults)))
    return found


# Forked workers inherit it, so a policy need not be picklable.
_running: list[tuple[Entry, Any, str, range]] = []


def run_on(
    found: dict[Entry, Policy], allocation: str | None, cpus: int, explain: bool = False
) -> dict[Entry, dict[str, list[float]]]:
    """Each measure, and with `explain` each part of the excess, on each episode. `cpus` does not change the result."""
    _running.clear()
    for entry, policy in reversed(found.items()):  # The largest first, so that no core idles at the end.
        count = len(entry.digests)
        how = entry.problem.allocation(allocation or entry.allocation)
        size = -(-count // _CHUNKS)
        _running.extend((entry, policy, how, range(first, min(first + size, count))) for first in range(0, count, size))
    run_chunk = functools.partial(_run_chunk, explain=explain)
    if cpus > 1 and sys.platform != "linux":
        warn("cpus: more than one core needs fork, which is safe on Linux alone; one core is used")
        cpus = 1
    if cpus > 1:
        try:
            with ProcessPoolExecutor(min(cpus, len(_running)), multiprocessing.get_context("fork")) as pool:
                chunks = list(pool.map(run_chunk, range(len(_running))))
        except BrokenProcessPool as error:
            raise RunError("a process that ran the policy died; try it on one core") from error
    else:
        chunks = list(map(run_chunk, range(len(_running))))
    scores: dict[Entry, dict[str, list[float]]] = {entry: {} for entry in found}
    for (entry, *_), chunk in zip(_running, chunks, strict=True):
        for row in chunk:
            for key, value in row.items():
                scores[entry].setdefault(key, []).append(value)
    return scores


def _run_chunk(index: int, explain: bool) -> list[dict[str, float]]:
    entry, policy, allocation, numbers = _running[index]
    # The fleet's `optimal` comes out of the search for the bound, so that must run again.
    searches = explain or policy == BuiltInRule("optimal")
    cases = [entry.problem.case(entry.instance(n), n, None if searches else entry.bounds[n]) for n in numbers]
    return [
        {key: solution.summary[key] for key in MEASURES} | (split_excess(case, solution).parts_j if explain else {})
        for case, solution in zip(cases, solutions(cases, policy, allocation), strict=True)
    ]
