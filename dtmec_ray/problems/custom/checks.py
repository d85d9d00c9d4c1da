"""Checking a user's env before training: its spaces, its metrics, and that we play it as the user's own loop would."""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from dtmec_ray.config.schema import suggestion
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.gym_spaces import outside
from dtmec_ray.problems.custom.histories import History, alone, in_turn, one_after_another, played
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv, layers_of
from dtmec_ray.problems.custom.scenario import RETURN, CustomScenario, Metric
from dtmec_ray.problems.custom.world import EnvMaker, EnvWorld, episode_seed
from dtmec_ray.user_code.generators import GlobalGenerators

_REUSE = (
    "Set scenario.reuse: true to play episodes one after another on one env, as your own loop does. "
    "If it replays recorded data, give each split its own with scenario.split_args"
)
_NORMALISING = ("NormalizeObservation", "NormalizeReward", "ClipReward")  # Gymnasium's and Gym's wrappers.
_WITHOUT_WRAPPER = "dtmec normalises for its algorithms by itself, and tables must show the env's own rewards"
_EPISODES = 10  # A key of `info` may stand for an event that not every episode has.
_NOT_TO_SUM = {"mean", "avg", "average", "rate", "ratio"}


def try_env(scenario: CustomScenario, folders: Sequence[Path]) -> EnvWorld:
    """Play the env briefly, and name what is wrong with it."""
    try:
        world = _first_episode(_with_its_api(EnvMaker.find(scenario, folders)))
        world = _compared(world)
        require_clear_metrics(world)
    except InputError as error:
        message = str(error)
        raise InputError(
            f"env: {message}" if message.startswith(scenario.env) else f"env: {scenario.env}: {message}"
        ) from None
    return world


def _with_its_api(maker: EnvMaker) -> EnvMaker:
    """Detect whether a Dict of actions is keyed by agent or by part. Only the reward's type shows that."""
    with contextlib.closing(maker.open("train")) as opened:  # Its module may import torch, too.
        space = getattr(opened.env, "action_space", None)
        seen = getattr(opened.env, "observation_space", None)
        if opened.parallel or not isinstance(space, spaces.Dict) or not isinstance(seen, spaces.Dict):
            return maker
        if space.keys() != seen.keys():
            return maker
        with GlobalGenerators(0):
            opened.reset(episode_seed("train", (0,)), {})
            space.seed(0)
            reward = opened.step(space.sample()).rewards[ONE_AGENT]
    return replace(maker, by_agent=isinstance(reward, Mapping))


def _first_episode(maker: EnvMaker) -> EnvWorld:
    scenario = maker.scenario
    seed = episode_seed("train", (0,))
    before = _torch_state()
    opened = maker.open("train")
    with Episode(opened, scenario, seed) as episode:
        after_reset = episode.generators.position()
        _require_no_normalising_wrapper(opened)
        some_are_absent = False
        takes_turns = False
        waiting: set[Any] = set()
        for _ in played(episode):
            _require_within_spaces(episode)
            takes_turns |= not waiting.isdisjoint(opened.playing)
            waiting = set(episode.waiting)
            some_are_absent |= 0 < len(opened.playing) < len(opened.agents)
        with_torch = _torch_state() != before
        steps_draw = with_torch or episode.generators.position() != after_reset or _names_global_generators(maker)
        has_bound = bool(episode.bound())
    for split in ("test", "validation") if scenario.split_args else ():
        with Episode(maker.open(split, with_torch=with_torch), scenario, seed, with_torch=with_torch) as other:
            if not episode.spaces.has_sizes_of(other.spaces):
                place = split if split in scenario.split_args else "train"
                raise InputError(f"split_args.{place}: one policy cannot fit the spaces of both train and {split}")
    actions = (
        [] if episode.spaces.has_other_actions else [part for each in episode.spaces.layouts for part in each.parts]
    )
    has_integers = any(isinstance(part, spaces.Box) and part.low.dtype.kind != "f" for part in actions)
    traits = {
        "mask method": opened.mask_owner and episode.spaces.branches,
        "absent agents": some_are_absent,
        "integer actions": has_integers,
        "turns": takes_turns,
        "no last observation": episode.lacked_last_observation,
        "several agents": episode.spaces.agents > 1,
    }
    return EnvWorld(
        scenario,
        maker,
        episode.spaces,
        episode.steps,
        with_torch,
        has_bound,
        steps_draw_globally=steps_draw,
        takes_turns=takes_turns,
        notes=("Each reward is an array, and the return is the sum of its numbers.",) * episode.had_reward_array,
        traits=tuple(name for name, applies in traits.items() if applies),
    )


def _compared(world: EnvWorld) -> EnvWorld:
    """Play two episodes in several ways, and record in the world what that shows about the env's state."""
    reuse = world.scenario.reuse
    first = alone(world, 0)
    second = alone(world, 1)
    world = replace(world, has_fixed_length=len(first) == len(second))
    if alone(world, 0) != first:
        if alone(world, 0, fresh=True) != alone(world, 0, fresh=True):
            note = "The env does not repeat for a seed, so each scheme was tested on episodes of its own."
            warn(
                f"{world.scenario.env}: the same seed gave two different episodes, so a run does not repeat. "
                "It may draw from the clock, from os.urandom or from another program"
            )
            return replace(world, copies_disturb=True, repeats=False, notes=(*world.notes, note))
        if not reuse:
            raise InputError(f"a global or class variable keeps its value between episodes. {_REUSE}")
        return replace(world, copies_disturb=True)
    after_another = one_after_another(world)
    # If `reset` only fails to restart a step counter, a new env gives the episode that is meant.
    world = replace(world, needs_new_env=after_another != second and after_another == second[:2])
    if after_another != second and not world.needs_new_env:
        _require_no_stateful_wrapper(world)
        if not reuse:
            raise InputError(
                "its state persists across episodes, but each episode would get a new env, and so start as the first "
                f"does. {_REUSE}"
            )
    return _with_two_copies(world, [first, second])


def _with_two_copies(world: EnvWorld, each_alone: list[History]) -> EnvWorld:
    try:
        if in_turn(world) == each_alone:
            return world
    except InputError as error:
        world = replace(world, copies_disturb=True, opens_once=not _opens_twice(world))
        cause = f"two copies of it cannot be played side by side ({error})"
    else:
        world = replace(world, copies_disturb=True, traits=(*world.traits, "shared state"))
        cause = "two copies of it share state, through a global or a variable in the class body"
    if not world.scenario.reuse:
        warn(f"{world.scenario.env}: {cause}. So episodes are played one at a time, which trains more slowly")
    return world


def _opens_twice(world: EnvWorld) -> bool:
    with contextlib.closing(world.maker.open("train")):
        try:
            world.maker.open("train").close()
        except InputError:
            return False
    return True


def _require_no_normalising_wrapper(opened: OpenEnv) -> None:
    *wrappers, _ = layers_of(opened.env)
    names = [base.__name__ for wrapper in wrappers for base in type(wrapper).__mro__ if base.__name__ in _NORMALISING]
    if names:
        raise InputError(f"take off the wrapper {' and '.join(names)}: {_WITHOUT_WRAPPER}")


def _require_no_stateful_wrapper(world: EnvWorld) -> None:
    """Refuse a user's own normalising wrapper. It shows as two different returns for the same episode."""
    with contextlib.closing(world.maker.open("train", with_torch=world.draws_from_torch)) as opened:
        *wrappers, _ = layers_of(opened.env)
        seen = []
        paid = []
        for _ in range(2 if wrappers else 0):
            with world.draw("train", 0).start(opened) as episode:
                seen.append([episode.rows.tobytes() for _ in played(episode)])
            paid.append(episode.metrics.episode_return)
    own = [type(wrapper).__name__ for wrapper in wrappers if _changes_rewards(wrapper)]
    if own and seen[0] == seen[1] and paid[0] != paid[1]:
        raise InputError(f"take off the wrapper {own[0]}, whose rewards depend on earlier episodes: {_WITHOUT_WRAPPER}")


def _changes_rewards(wrapper: Any) -> bool:
    """Whether a wrapper may change rewards. Among the libraries' wrappers, only a RewardWrapper does."""
    library = type(wrapper).__module__.partition(".")[0]
    return isinstance(wrapper, gym.RewardWrapper) or library not in ("gymnasium", "gym", "pettingzoo")


def _names_global_generators(maker: EnvMaker) -> bool:
    """Whether the env's source mentions the global generators, or cannot be read. One episode may not use them."""
    if maker.plugin is None and str(gym.spec(maker.scenario.env).entry_point).startswith("gymnasium.envs."):
        return False  # Gymnasium's own envs draw from their own generator.
    files = maker.plugin.location.files if maker.plugin else ()
    return not files or any(re.search(rb"\brandom\b(?!\(|\.default_rng)|scipy|torch", file.content) for file in files)


def _torch_state() -> bytes | None:
    return bytes(sys.modules["torch"].get_rng_state().numpy()) if "torch" in sys.modules else None


def _require_within_spaces(episode: Episode) -> None:
    observations: Any = episode.observations
    for name, space in zip(episode.agents, episode.spaces.observation_spaces, strict=True):
        if name in observations and (fault := outside(space, observations[name], "observation")):
            whose = f" of {name}" if episode.opened.parallel else ""
            raise InputError(f"the observation{whose} after step {episode.steps} is outside its space: {fault}")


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
    traced = {row["key"] for row in episode.metrics.trace}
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
