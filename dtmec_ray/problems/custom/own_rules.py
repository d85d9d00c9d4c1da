"""Playing a user's rule, and watching that it keeps to the game."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dtmec_ray.core.learners import Actor
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.for_learners import scene_of
from dtmec_ray.problems.custom.gym_spaces import outside
from dtmec_ray.problems.custom.open_env import ONE_AGENT, layers_of
from dtmec_ray.problems.custom.world import EnvController, EnvInstance, EnvWorld
from dtmec_ray.user_code.calls import class_name, for_new_episode, guarded
from dtmec_ray.user_code.generators import GlobalGenerators, generators_in, state_of
from dtmec_ray.user_code.plugins import loaded_again

_WATCHED_STEPS = 20  # Of a rule's copies, in each episode. Comparing generators takes longer than most steps.
_SEES_THE_FUTURE = "So the rule sees the future, and no causal policy can be compared with it"


def rule_controller(policy: Any) -> EnvController:
    """For a class, or an object, with `act(observation, env)`."""
    name = class_name(policy)
    if not callable(getattr(policy, "act", None)):
        raise InputError(f"{name} has no method act(self, observation, env)")

    def begin(episode: Episode, world: EnvWorld) -> Callable[[], Any]:
        env = episode.opened.env.unwrapped if world.maker.is_registered else episode.opened.env
        rule = for_new_episode(name, loaded_again(policy) if world.scenario.reuse else policy)
        return lambda: rule.act(episode.observation, env)

    return _watched_controller(name, begin)


def learner_controller(actor: Actor) -> EnvController:
    """A trained learner is held to the same as a rule."""

    def begin(episode: Episode, world: EnvWorld) -> Callable[[], Any]:
        actor.begin()
        return lambda: actor.act(episode.observation, scene_of(episode))

    return _watched_controller(actor.name, begin)


def _watched_controller(name: str, begin: Callable[[Episode, EnvWorld], Callable[[], Any]]) -> EnvController:
    """`begin` starts an episode, and gives the function that returns each action."""
    said = set()

    def warn_once(kind: str, message: str) -> None:
        if kind not in said:
            said.add(kind)
            warn(f"{name}: {message}")

    def start(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        # The rule's draws must not shift the env's, or schemes would not meet the same episodes.
        own_seed = int(np.random.default_rng((instance.seed, 2)).integers(2**31))
        generators = GlobalGenerators(own_seed, with_torch="torch" in sys.modules)
        for number, space in enumerate(episode.opened.own_spaces("action_space")):
            space.seed(own_seed + number)
        watch = _EnvWatch(episode, instance, warn_once)
        with generators:
            act = begin(episode, instance.world)

        def step() -> Any:
            with generators, watch.acting(name):
                action = guarded(f"{name}.act", episode.decide, act)
            if fault := _action_fault(episode, action):
                warn_once("action", f"{fault}. The env got it as it is, so the rule may beat every allowed policy")
            return episode.step(action)

        return step

    return start


def _action_fault(episode: Episode, action: Any) -> str:
    """How an action breaks its space or its mask; empty if it does not."""
    by_agent = action if episode.opened.parallel else {ONE_AGENT: action}
    if not isinstance(by_agent, Mapping):
        return f"its action is {action!r:.60}, and not a dict by agent"
    for agent, name in enumerate(episode.agents):
        if name not in by_agent or name not in episode.opened.playing:
            continue
        place = f"action['{name}']" if episode.opened.parallel else "action"
        if fault := outside(episode.spaces.action_spaces[agent], by_agent[name], place):
            return f"an action is outside its space: {fault}"
        if episode.spaces.is_masked(episode.rows[agent], agent, by_agent[name]):
            return f"an action is forbidden by the mask: {place} is {by_agent[name]!r:.60}"
    return ""


class _EnvWatch:
    """Until the episode is closed, `step` and `reset` of the env's classes pass through here.

    It is the classes that are changed, since a rule's copies would take along whatever was set on the env itself.
    """

    def __init__(self, episode: Episode, instance: EnvInstance, warn_once: Callable[[str, str], None]) -> None:
        self._world = instance.world
        self._warn_once = warn_once
        self._layers = list(layers_of(episode.opened.env))
        self._is_acting = False
        self._misused = ""
        self._watched = 0
        for kind in dict.fromkeys(map(type, self._layers)):
            for method in ("step", "reset"):
                episode.on_close.enter_context(self._passing_through(kind, method))

    @contextlib.contextmanager
    def acting(self, name: str) -> Iterator[None]:
        self._is_acting = True
        try:
            yield
        finally:
            self._is_acting = False
            if self._misused:  # Also where the rule has caught the first error.
                raise InputError(
                    f"{name}.act calls {self._misused} on the env that is being scored; "
                    "try actions on a copy from dtmec_ray.fork(env)"
                )

    @contextlib.contextmanager
    def _passing_through(self, kind: type, method: str) -> Iterator[None]:
        usual = getattr(kind, method, None)
        if not isinstance(usual, types.FunctionType):
            yield
            return

        @functools.wraps(usual)
        def watched(env: Any, *arguments: Any, **keywords: Any) -> Any:
            if not self._is_acting:
                return usual(env, *arguments, **keywords)
            if any(env is layer for layer in self._layers):
                self._misused = method
                raise InputError(f"{method} was called on the env itself")
            is_watched = method == "step" and type(env) is type(self._layers[-1]) and self._watched < _WATCHED_STEPS
            with self._watching_copy(env) if is_watched else contextlib.nullcontext():
                return usual(env, *arguments, **keywords)

        own = vars(kind).get(method)
        setattr(kind, method, watched)
        try:
            yield
        finally:
            if own is None:
                delattr(kind, method)
            else:
                setattr(kind, method, own)

    @contextlib.contextmanager
    def _watching_copy(self, copy: Any) -> Iterator[None]:
        """Around one of its steps."""
        self._watched += 1
        live = self._layers[-1]
        if self._world.copies_disturb:
            self._warn_once("shared", "it steps a copy of the env, which shares state with the env and so changes it")
        ahead = self._world.drawn_ahead
        if ahead and np.array_equal(getattr(copy, ahead, None), getattr(live, ahead, None)):  # type: ignore[arg-type]
            self._warn_once(
                "future",
                f"it steps a copy of the env, whose reset seems to draw all of `{ahead}` in advance. Not even "
                f"dtmec_ray.fork can hide that. {_SEES_THE_FUTURE}",
            )
        live_states = set(map(state_of, generators_in(live)))
        copied = [generator for generator in generators_in(copy) if state_of(generator) in live_states]
        yield
        if any(state_of(generator) not in live_states for generator in copied):
            self._warn_once(
                "future",
                f"it steps a copy of the env that draws the env's own next random numbers. {_SEES_THE_FUTURE}. "
                "Make the copy with dtmec_ray.fork(env)",
            )
