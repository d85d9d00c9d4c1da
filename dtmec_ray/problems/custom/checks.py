"""Checking a user's env before training: does it fit its spaces, and do we play it as the user's own loop would?"""

import contextlib
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.gym_spaces import outside
from dtmec_ray.problems.custom.histories import History, alone, in_turn, one_after_another, played
from dtmec_ray.problems.custom.maker import EnvMaker
from dtmec_ray.problems.custom.metric_checks import require_clear_metrics
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv, layers_of
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.problems.custom.world import EnvWorld, episode_seed
from dtmec_ray.user_code.generators import GlobalGenerators

_REUSE = (
    "Set scenario.reuse: true to play episodes one after another on one env, as your own loop does. "
    "If it replays recorded data, give each split its own with scenario.split_args"
)
_NORMALISING = ("NormalizeObservation", "NormalizeReward", "ClipReward")  # Gymnasium's and Gym's wrappers.
_WITHOUT_WRAPPER = "dtmec normalises for its algorithms by itself, and tables must show the env's own rewards"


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
        if alone(world, 0, anew=True) != alone(world, 0, anew=True):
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
            paid.append(episode.tally.episode_return)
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
    files = maker.plugin.home.files if maker.plugin else ()
    return not files or any(re.search(rb"\brandom\b(?!\(|\.default_rng)|scipy|torch", file.content) for file in files)


def _torch_state() -> bytes | None:
    return bytes(sys.modules["torch"].get_rng_state().numpy()) if "torch" in sys.modules else None


def _require_within_spaces(episode: Episode) -> None:
    observations: Any = episode.observations
    for name, space in zip(episode.agents, episode.spaces.observation_spaces, strict=True):
        if name in observations and (fault := outside(space, observations[name], "observation")):
            whose = f" of {name}" if episode.opened.parallel else ""
            raise InputError(f"the observation{whose} after step {episode.steps} is outside its space: {fault}")
