"""Trying a user's env before anything trains: does it fit its spaces, and do we play it as its own loop would?"""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from dtmec_ray.config.schema import suggestion
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.gym_spaces import outside
from dtmec_ray.problems.custom.histories import COMPARED_STEPS, History, alone, in_turn, one_after_another, played
from dtmec_ray.problems.custom.maker import EnvMaker
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv, layers_of
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.problems.custom.world import EnvWorld, episode_seed
from dtmec_ray.user_code.generators import GlobalGenerators

_REUSE = (
    "Set scenario.reuse: true to play episodes one after another on one env, as your own loop does. "
    "If it replays recorded data, give each split its own with scenario.split_args"
)
_FEWEST_STEPS_AHEAD = 3
_EPISODES_FOR_A_KEY = 10  # A key of `info` may stand for an event that not every episode has.


def try_env(scenario: CustomScenario, folders: Sequence[Path]) -> EnvWorld:
    """Play the env briefly, and name what is wrong with it."""
    try:
        world = _first_episode(_with_its_api(EnvMaker.find(scenario, folders)))
        _require_metrics(world)
        world = _compared(world)
    except InputError as error:
        message = str(error)
        raise InputError(
            f"env: {message}" if message.startswith(scenario.env) else f"env: {scenario.env}: {message}"
        ) from None
    world = replace(world, warnings=tuple(f"{scenario.env}: {warning}" for warning in world.warnings))
    for warning in world.warnings:
        warn(warning)
    return world


def _with_its_api(maker: EnvMaker) -> EnvMaker:
    """Whether a Dict of actions has an agent or a part under each key shows only in the reward."""
    with contextlib.closing(maker.open("train")) as opened:  # Its module may import torch, too.
        space = getattr(opened.env, "action_space", None)
        seen = getattr(opened.env, "observation_space", None)
        if opened.parallel or not isinstance(space, spaces.Dict) or not isinstance(seen, spaces.Dict):
            return maker
        if space.keys() != seen.keys():
            return maker
        with GlobalGenerators(0):
            opened.reset(episode_seed("train", (0,)))
            space.seed(0)
            reward = opened.step(space.sample()).rewards[ONE_AGENT]
    return replace(maker, by_agent=isinstance(reward, Mapping))


def _first_episode(maker: EnvMaker) -> EnvWorld:
    scenario = maker.scenario
    seed = episode_seed("train", (0,))
    before = _torch_state()
    opened = maker.open("train")
    wrapper_warning = _wrapper_warning(opened)
    with Episode(opened, scenario, seed) as episode:
        after_reset = episode.generators.position()
        some_are_absent = False
        for _ in played(episode):
            _require_within_spaces(episode)
            some_are_absent |= 0 < len(opened.playing) < len(opened.agents)
        with_torch = _torch_state() != before
        steps_draw = with_torch or episode.generators.position() != after_reset or _names_global_generators(maker)
        has_bound = bool(episode.bound())
    for split in ("test", "validation") if scenario.split_args else ():
        with Episode(maker.open(split, with_torch=with_torch), scenario, seed, with_torch=with_torch) as other:
            if not episode.spaces.has_sizes_of(other.spaces):
                place = split if split in scenario.split_args else "train"
                raise InputError(f"split_args.{place}: one policy cannot fit the spaces of both train and {split}")
    warnings = [wrapper_warning] if wrapper_warning else []
    if episode.had_reward_array:
        warnings.append(
            "a reward is an array, and its numbers are added up. If they are different objectives, return their "
            "weighted sum, and put each into info as a metric"
        )
    corrections = ["action_masks() was ignored"] if opened.mask_owner and episode.spaces.branches else []
    if some_are_absent:
        corrections.append("agents were trained on steps in which they did not play")
    if any(isinstance(space, spaces.Box) and space.low.dtype.kind != "f" for space in episode.spaces.action_spaces):
        corrections.append("whole numbers in a Box of actions were not drawn evenly")
    return EnvWorld(
        scenario,
        maker,
        episode.spaces,
        episode.steps,
        with_torch,
        has_bound,
        steps_draw_globally=steps_draw,
        warnings=tuple(warnings),
        corrections=tuple(corrections),
    )


def _compared(world: EnvWorld) -> EnvWorld:
    """The world with what follows from playing two episodes in several ways."""
    reuse = world.scenario.reuse
    is_wrapped = any("wrapper" in warning for warning in world.warnings)
    first = alone(world, 0)
    second = alone(world, 1)
    if alone(world, 0) != first:
        if alone(world, 0, anew=True) != alone(world, 0, anew=True):
            return _warned(
                replace(world, copies_disturb=True),
                "the same seed gave two different episodes, so schemes do not meet the same test episodes, and a run "
                "does not repeat. It may draw from the clock, from os.urandom or from another program",
            )
        world = replace(world, copies_disturb=True)
        lasting = "a global or class variable runs on between episodes, so a run does not repeat. "
        return world if reuse else _warned(world, lasting + _REUSE)

    after_another = one_after_another(world)
    if after_another != second and not reuse and not is_wrapped:
        runs_on = "state runs on between its episodes, but each episode here gets a new env, and so is like the first. "
        world = _warned(world, runs_on + _REUSE)
    if first == (after_another if reuse else second):
        world = _warned(
            world,
            "two seeds gave the same episode, so the test episodes are the training episode again, "
            "and intervals over episodes mean nothing. Let reset(seed=...) decide what is drawn",
        )
    return replace(_with_two_copies(world, [first, second]), drawn_ahead=_drawn_ahead(world))


def _with_two_copies(world: EnvWorld, each_alone: list[History]) -> EnvWorld:
    try:
        if in_turn(world) == each_alone:
            return world
    except InputError as error:
        world = replace(world, copies_disturb=True, opens_once=not _opens_twice(world))
        cause = f"two copies of it cannot be played side by side ({error})"
    else:
        world = replace(world, copies_disturb=True, corrections=(*world.corrections, "copies disturbed each other"))
        cause = "two copies of it disturb each other, through a global or a variable in the class body"
    if world.scenario.reuse:
        return world
    return _warned(world, f"{cause}. So episodes are played one at a time, which trains more slowly")


def _opens_twice(world: EnvWorld) -> bool:
    with contextlib.closing(world.maker.open("train")):
        try:
            world.maker.open("train").close()
        except InputError:
            return False
    return True


def _warned(world: EnvWorld, warning: str) -> EnvWorld:
    return replace(world, warnings=(*world.warnings, warning))


def _drawn_ahead(world: EnvWorld) -> str:
    """An attribute with an entry for each step, which depends on the seed, is not observed, and then stays as it is."""
    if world.steps < _FEWEST_STEPS_AHEAD:
        return ""
    with world.draw("train", 1).start() as other:
        others = dict(_arrays_by_step(other.opened, world.steps))
    if not others:
        return ""
    with world.draw("train", 0).start() as episode:
        at_reset = dict(_arrays_by_step(episode.opened, world.steps))
        seen = episode.rows.copy()
        for _ in zip(range(COMPARED_STEPS), played(episode), strict=False):
            pass
        for name, later in _arrays_by_step(episode.opened, world.steps):
            is_fixed = name in at_reset and np.array_equal(at_reset[name], later)
            is_hidden = not np.isin(later.astype(np.float32), seen).all()
            if is_fixed and is_hidden and name in others and not np.array_equal(others[name], later):
                return name
    return ""


def _arrays_by_step(opened: OpenEnv, steps: int) -> Iterator[tuple[str, np.ndarray]]:
    *_, inner = layers_of(opened.env)
    for name, value in getattr(inner, "__dict__", {}).items():
        if isinstance(value, np.ndarray | list):
            with contextlib.suppress(ValueError, TypeError, RuntimeError):
                array = np.array(value, np.float64)
                if steps in array.shape or steps + 1 in array.shape:
                    yield name, array


def _wrapper_warning(opened: OpenEnv) -> str:
    *wrappers, _ = layers_of(opened.env)
    names = [type(wrapper).__name__ for wrapper in wrappers]
    found = [name for name in names if re.search("normali[sz]|clip", name, re.IGNORECASE)]
    if not found:
        return ""
    return (
        f"take off the wrapper {' and '.join(found)}: dtmec normalises observations and rewards, and clips actions, by "
        "itself. A wrapper's statistics start anew with each env, and its rewards would stand in the tables"
    )


def _names_global_generators(maker: EnvMaker) -> bool:
    """Whether its code may draw from them in a case that one episode has not shown, or cannot be read."""
    if maker.plugin is None and str(gym.spec(maker.scenario.env).entry_point).startswith("gymnasium.envs."):
        return False  # Gymnasium's own envs draw from their own generator.
    files = maker.plugin.home.files if maker.plugin else ()
    return not files or any(re.search(rb"\brandom\b(?!\(|\.default_rng)|scipy|torch", file.content) for file in files)


def _torch_state() -> bytes | None:
    return bytes(sys.modules["torch"].get_rng_state().numpy()) if "torch" in sys.modules else None


def _require_metrics(world: EnvWorld) -> None:
    missing = [key for name, metric in world.scenario.info_metrics.items() for key in metric.ratio or (name,)]
    seen: set[str] = set()
    for number in range(_EPISODES_FOR_A_KEY):
        if missing:
            seen |= _at_random(world, number).info_keys
            missing = [key for key in missing if key not in seen]
    if missing:
        raise InputError(f"the metric '{missing[0]}' was in no step's info; {_hint(missing[0], seen)}")


def require_traceable(world: EnvWorld, keys: Sequence[str]) -> None:
    episode = _at_random(world, 0, keys)
    traced = {row["key"] for row in episode.tally.trace}
    for key in keys:
        if key not in traced:
            raise InputError(f"'{key}' had no number in any step's info; {_hint(key, episode.info_keys)}")


def _at_random(world: EnvWorld, number: int, traced: Sequence[str] = ()) -> Episode:
    """A validation episode, played to its end."""
    with world.draw("validation", number).start(traced=traced) as episode:
        for _ in played(episode):
            pass
    return episode


def _hint(key: str, info_keys: set[str]) -> str:
    return suggestion(key, sorted(map(str, info_keys))) if info_keys else "info is empty"


def _require_within_spaces(episode: Episode) -> None:
    observations: Any = episode.observations
    for name, space in zip(episode.agents, episode.spaces.observation_spaces, strict=True):
        if name in observations and (fault := outside(space, observations[name], "observation")):
            whose = f" of {name}" if episode.opened.parallel else ""
            raise InputError(f"the observation{whose} after step {episode.steps} is outside its space: {fault}")
