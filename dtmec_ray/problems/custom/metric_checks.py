"""Checking that a study says how to aggregate its metrics. A sum is the default only where it is surely right."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtmec_ray.config.schema import suggestion
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.histories import played
from dtmec_ray.problems.custom.scenario import RETURN, Metric
from dtmec_ray.problems.custom.world import EnvWorld

_EPISODES = 10  # A key of `info` may stand for an event that not every episode has.
_NOT_TO_SUM = {"mean", "avg", "average", "rate", "ratio"}


@dataclass
class _Habits:
    """How the values of one key, or the rewards, have behaved in the episodes so far."""

    has_many_steps: bool = False  # Whether one agent had it at several steps of an episode.
    has_risen: bool = False  # Whether it rose from a value other than 0, as a running total does.
    has_fallen: bool = False
    was_shared: bool = False  # Whether several agents had it at one step, with a value other than 0.
    has_differed: bool = False  # Whether it differed between agents.
    last: dict[Any, float] = field(default_factory=dict)  # By agent, in the present episode.

    def add(self, by_agent: Mapping[Any, Any]) -> None:
        """Record the values of one step."""
        values = {agent: np.ravel(value).astype(np.float64) for agent, value in by_agent.items()}
        if len(values) > 1:
            first, *others = values.values()
            self.was_shared |= bool(first.any())
            self.has_differed |= not all(np.array_equal(first, other) for other in others)
        for agent, numbers in values.items():
            total = float(numbers.sum())
            if agent in self.last:
                self.has_many_steps = True
                self.has_risen |= 0 != self.last[agent] < total
                self.has_fallen |= total < self.last[agent]
            self.last[agent] = total


def require_clear_metrics(world: EnvWorld) -> None:
    """Refuse a missing or ambiguous metric. More episodes are played only while one remains."""
    scenario = world.scenario
    metrics = {RETURN: scenario.of_return} | scenario.info_metrics
    habits = {name: _Habits() for name, metric in metrics.items() if not metric.ratio}
    seen: set[str] = set()
    faults: list[str] = []
    for number in range(_EPISODES if scenario.info_metrics or world.spaces.agents > 1 else 0):
        seen |= _observed(world, number, habits)
        faults = [
            f"the metric '{key}' was in no step's info; {_hint(key, seen)}"
            for key in scenario.info_keys
            if key not in seen
        ]
        faults += [doubt for name in habits for doubt in _doubts(name, metrics[name], habits[name])]
        if not faults:
            return
    if faults:
        raise InputError("\n".join(faults))


def require_traceable(world: EnvWorld, keys: Sequence[str]) -> None:
    with world.draw("validation", 0).start(traced=keys) as episode:
        for _ in played(episode):
            pass
    traced = {row["key"] for row in episode.tally.trace}
    for key in keys:
        if key not in traced:
            raise InputError(f"'{key}' had no number in any step's info; {_hint(key, episode.info_keys)}")


def _observed(world: EnvWorld, number: int, habits: Mapping[str, _Habits]) -> set[str]:
    """Play a validation episode at random. Returns the keys of its infos."""
    for each in habits.values():
        each.last.clear()
    with world.draw("validation", number).start() as episode:
        for _ in played(episode, number):
            for name, each in habits.items() if episode.steps else ():
                each.add(_by_agent(episode, name))
    return episode.info_keys


def _by_agent(episode: Episode, name: str) -> dict[Any, Any]:
    if name == RETURN:
        return {agent: reward for agent, reward in episode.answer.rewards.items() if agent in episode.agents}
    return {agent: info[name] for agent, info in episode.infos.items() if agent in episode.agents and name in info}


def _doubts(name: str, metric: Metric, habits: _Habits) -> Iterator[str]:
    if metric.over_agents is None and habits.was_shared and not habits.has_differed:
        yield (
            f"all agents always get the same {'reward' if name == RETURN else name}, so a sum would count it once for "
            f"each. Set scenario.metrics.{name}.over_agents to mean if it is the team's value, or else to sum"
        )
    if name == RETURN or metric.over_steps is not None or not habits.has_many_steps:
        return
    key = f"scenario.metrics.{name}.over_steps"
    if habits.has_risen and not habits.has_fallen:
        yield f"{name} never falls in an episode. Set {key} to last if it is a running total, or else to sum or mean"
    elif _NOT_TO_SUM.intersection(word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)):
        yield f"{name} would be summed over the steps, which its name speaks against. Set {key} to mean, last or sum"


def _hint(key: str, info_keys: set[str]) -> str:
    return suggestion(key, sorted(map(str, info_keys))) if info_keys else "info is empty"
