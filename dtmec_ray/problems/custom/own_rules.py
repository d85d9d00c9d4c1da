"""Playing a user's rule. It may copy the env with `fork`, but must neither change the env nor see its future."""

import contextlib
import functools
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dtmec_ray.core.learners import Actor
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.envs import LearnerEnv
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.for_learners import env_view_of
from dtmec_ray.problems.custom.gym_spaces import clipped, outside
from dtmec_ray.problems.custom.open_env import ONE_AGENT, layers_of
from dtmec_ray.problems.custom.world import EnvController, EnvInstance, EnvWorld
from dtmec_ray.user_code.copying import copier
from dtmec_ray.user_code.generators import GlobalGenerators, generators_in, reseed, state_of
from dtmec_ray.user_code.location import class_name, for_new_episode, guarded
from dtmec_ray.user_code.plugins import loaded_again

EnvT = TypeVar("EnvT")
_USE_FORK = "try actions on a copy from dtmec_ray.fork(env)"


def fork(env: EnvT) -> EnvT:
    """Copy an env in its present state, so that a rule can try actions on the copy.

    The copy's later random draws are fresh ones. With `copy.deepcopy` they would be those of the env itself, and the
    rule would see the future. The env is untouched, and a study still repeats. Numbers that were sampled in advance
    are copied, so a copy does know a future that was sampled in `reset`.

    Args:
        env: The env that a rule's `act` receives.

    Returns:
        The copy.

    >>> import gymnasium
    >>> env = gymnasium.make("CartPole-v1")
    >>> _ = env.reset(seed=0)
    >>> _ = dtmec_ray.fork(env).step(1)
    >>> round(float(env.unwrapped.state[1]), 3)
    -0.023
    """
    if isinstance(env, LearnerEnv):
        env = env.present_env()
    forked = copier(env, share_spaces=False)()
    originals = generators_in(env)
    own = [generator for generator in generators_in(forked) if not any(generator is each for each in originals)]
    reseed(own, np.random.default_rng())  # In a study, this seed follows from the episode's.
    return forked


@dataclass(frozen=True)
class OnOneEnv:
    """A controller whose episodes are played one after another on one env, as in its training."""

    controller: EnvController

    def __call__(self, episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        return self.controller(episode, instance)


def rule_controller(policy: Any) -> EnvController:
    """The controller for a class or an object with `act(observation, env)`."""
    name = class_name(policy)
    if not callable(getattr(policy, "act", None)):
        raise InputError(f"{name} has no method act(self, observation, env)")

    def begin(episode: Episode, world: EnvWorld) -> Callable[[], Any]:
        env = episode.opened.env.unwrapped if world.maker.is_registered else episode.opened.env
        rule = for_new_episode(name, loaded_again(policy) if world.scenario.reuse else policy)
        return lambda: rule.act(episode.observation, env)

    return _watched_controller(name, begin)


def learner_controller(actor: Actor) -> EnvController:
    """The controller for a trained learner. It gets the same checks as a rule."""

    def begin(episode: Episode, world: EnvWorld) -> Callable[[], Any]:
        actor.begin(env_view_of(episode))
        return lambda: actor.act(episode.observation, env_view_of(episode))

    controller = _watched_controller(actor.name, begin)
    return OnOneEnv(controller) if actor.keeps_parts else controller


def _watched_controller(name: str, begin: Callable[[Episode, EnvWorld], Callable[[], Any]]) -> EnvController:
    """`begin` starts an episode, and gives the function that returns each action."""

    def start(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        # The rule's random draws must not shift the env's, or schemes would not be tested on the same episodes.
        own_seed = int(np.random.default_rng((instance.seed, 2)).integers(2**31))
        generators = GlobalGenerators(own_seed, with_torch="torch" in sys.modules)
        for number, space in enumerate(episode.opened.own_spaces("action_space")):
            space.seed(own_seed + number)
        watch = _EnvWatch(episode, instance)
        with generators:
            act = begin(episode, instance.world)

        def step() -> Any:
            with generators, watch.acting(name):
                action = guarded(f"{name}.act", episode.decide, act)
            return episode.step(guarded(f"{name}.act", _allowed_action, episode, action))

        return step

    return start


def _allowed_action(episode: Episode, action: Any) -> Any:
    """Clip each Box, as for the built-in algorithms. Raises `InputError` for any other invalid action."""
    given = action if episode.opened.parallel else {ONE_AGENT: action}
    if not isinstance(given, Mapping):
        raise InputError(f"its action is {action!r:.60}, and not a dict by agent")
    allowed = dict(given)
    for agent, name in enumerate(episode.agents):
        if name not in given or name not in episode.opened.playing:
            continue
        space = episode.spaces.action_spaces[agent]
        allowed[name] = clipped(space, given[name])
        place = f"action['{name}']" if episode.opened.parallel else "action"
        if fault := outside(space, allowed[name], place):
            raise InputError(f"an action is outside its space: {fault}")
        if episode.spaces.is_masked(episode.rows[agent], agent, allowed[name]):
            raise InputError(f"an action is forbidden by the mask: {place} is {given[name]!r:.60}")
    return allowed if episode.opened.parallel else allowed[ONE_AGENT]


class _EnvWatch:
    """Intercepts `step` and `reset` of the env's classes until the episode is closed.

    The classes are patched and not the env object, since a rule's copies would inherit a patch on the object.
    """

    def __init__(self, episode: Episode, instance: EnvInstance) -> None:
        self._world = instance.world
        self._episode = episode
        self._layers = list(layers_of(episode.opened.env))
        self._is_acting = False
        self._fault = ""
        self._copy: Any = None  # The last copy that took a step.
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
            self._copy = None
            if self._fault:  # This is raised again, in case the rule has caught the first error.
                raise InputError(f"{name}.act {self._fault}")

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
                self._refuse(f"calls {method} on the env that is being scored; {_USE_FORK}")
            if method == "step" and type(env) is type(self._layers[-1]) and env is not self._copy:
                self._make_fair(env)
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

    def _make_fair(self, copy: Any) -> None:
        """Reseed a copy before it steps. A `copy.deepcopy` would otherwise draw the env's own next numbers."""
        self._copy = copy
        self._episode.used_simulator = True
        if self._world.copies_disturb:
            self._refuse("steps a copy of the env, which shares state with the env through a global or its class")
        live = generators_in(self._layers[-1])
        live_states = set(map(state_of, live))
        copied = [generator for generator in generators_in(copy) if state_of(generator) in live_states]
        if any(generator is own for generator in copied for own in live):
            self._refuse(f"steps a shallow copy of the env, which draws from the env's own generator; {_USE_FORK}")
        reseed(copied, np.random.default_rng())  # In a study, this seed follows from the episode's.

    def _refuse(self, fault: str) -> None:
        self._fault = fault
        raise InputError(fault)
