"""Finding and building a user's env, and the seeds of its episodes."""

import contextlib
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from dtmec_ray.core.world import SPLITS, BaseWorld, Split, stream
from dtmec_ray.errors import InputError
from dtmec_ray.files import digest
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.metric_totals import MetricTotals
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.location import CodeContext, guarded, takes
from dtmec_ray.user_code.plugins import Plugin

# Random numbers that an env draws in its constructor, such as a map, are the same in all episodes. A script that builds
# the env once behaves the same way.
_BUILD_SEED = 0
_CONFIG_NAMES = ("config", "env_config")


@dataclass(frozen=True)
class EnvMaker:
    """`plugin` is the class or function, or else the module that registers the Gymnasium id."""

    scenario: CustomScenario
    plugin: Plugin | None
    by_agent: bool = False  # Whether it is a Gymnasium env that returns a dict of rewards.

    @classmethod
    def find(cls, scenario: CustomScenario, folders: Sequence[Path]) -> "EnvMaker":
        module, colon, _ = scenario.env.partition(":")
        arguments = [scenario.args, scenario.split_args]
        if _is_reference(scenario.env):
            return cls(scenario, Plugin.find(scenario.env, folders, arguments))
        if not colon:
            return cls(scenario, Plugin.saved(scenario.env, arguments))
        if not re.fullmatch(r"\w+(\.\w+)*", module):
            raise InputError(
                "expected module:Name or a Gymnasium id; a module is named without a folder and without .py"
            )
        return cls(scenario, Plugin.find(f"{module}:__name__", folders, arguments))

    def open(self, split: Split, *, with_torch: bool = False, fresh: bool = False) -> OpenEnv:
        """Build a new env. With `fresh`, its modules are imported again, so that global variables are reset too."""
        name = self.scenario.env
        args = self.scenario.args_of(split)
        source = self._source(fresh)
        context = CodeContext(self.plugin.location if self.plugin else None)
        generators = GlobalGenerators(_BUILD_SEED, with_torch=with_torch)
        with generators, context:
            if isinstance(source, EnvSpec):
                env = guarded(name, lambda: gym.make(source, disable_env_checker=True, **args))
            else:
                env = guarded(name, _built, source, args)
        return OpenEnv(env, name, context, generators.unseeded_in(env), by_agent=self.by_agent)

    def changed_args(self, split: Split) -> dict[str, Any]:
        """The split's arguments without those at their defaults, since stating a default gives the same env."""
        args = self.scenario.args_of(split)
        return self.plugin.without_defaults(args) if args and self.plugin and not self.is_registered else args

    @property
    def is_registered(self) -> bool:
        return not _is_reference(self.scenario.env)

    def _source(self, fresh: bool) -> Any:
        module, _, name = self.scenario.env.rpartition(":")
        if self.plugin and not (self.is_registered and module):
            return self.plugin.load(functions_too=True, fresh=fresh)
        if self.plugin:
            if fresh and self.plugin.location.folder:
                gym.registry.pop(name, None)  # Its module registers it again.
            self.plugin.module(fresh=fresh)
        try:
            return gym.spec(name)
        except gym.error.Error as error:
            raise InputError(
                f"{error} For a class write module:Class, and for an id that a package registers write module:ID"
            ) from None


def _built(source: Any, args: dict[str, Any]) -> Any:
    """An env for RLlib takes its arguments as one dict."""
    if not takes(source, **args) and takes(source, args):
        first = next(iter(inspect.signature(source).parameters))
        if first in _CONFIG_NAMES and first not in args:
            return source(args)
    return source(**args)


def _is_reference(name: str) -> bool:
    return bool(re.fullmatch(r"\w+(\.\w+)*:\w+", name))


@dataclass(frozen=True, eq=False)
class EnvWorld(BaseWorld):
    """A user's env as a loaded scenario, with the properties that `checks.py` has detected."""

    scenario: CustomScenario
    maker: EnvMaker
    spaces: EnvSpaces
    tried_steps: int  # The length of one episode with random actions.
    draws_from_torch: bool
    has_bound: bool = False
    steps_draw_globally: bool = True  # Whether `step` may use np.random, random or torch's generator.
    copies_disturb: bool = False  # Whether copies share state, and so must be played one at a time.
    opens_once: bool = False  # Whether a second copy cannot even be built.
    needs_new_env: bool = False  # Whether a second episode on the same env ends at its first step.
    repeats: bool = True  # Whether the same seed gives the same episode.
    has_fixed_length: bool = True
    takes_turns: bool = False  # Whether an agent may wait between its actions.
    notes: tuple[str, ...] = ()  # Notes for the tables.
    traits: tuple[str, ...] = ()

    def fingerprint(self, split: Split) -> str:
        return self._fingerprints[split]

    @cached_property
    def _fingerprints(self) -> dict[Split, str]:
        keys = self.scenario.model_dump(mode="json", exclude={"args", "split_args", "metrics"}, exclude_none=True)
        code = [plugin.identity for plugin in self.plugins]
        return {split: digest(keys, code, self.maker.changed_args(split)) for split in SPLITS}

    @property
    def steps(self) -> int:
        return self.tried_steps

    @property
    def plugins(self) -> list[Plugin]:
        return [self.maker.plugin] if self.maker.plugin else []

    def draw(self, split: Split, *number: int) -> "EnvInstance":
        return EnvInstance(self, split, episode_seed(split, number))

    def open_to_reuse(self, split: Split) -> OpenEnv:
        """An env that starts as in a new process, whatever this one has played before."""
        return self.maker.open(split, with_torch=self.draws_from_torch, fresh=True)


@dataclass(frozen=True, eq=False)
class EnvInstance:
    """One episode. It depends only on its seed and, under `reuse`, on the episodes before it."""

    problem = "custom"

    world: EnvWorld
    split: Split
    seed: int

    def start(self, reused: OpenEnv | None = None, traced: Sequence[str] = (), **options: Any) -> Episode:
        """Start the episode on `reused`, or else on a new env that is closed with it. `options` go to `Episode`."""
        world = self.world
        with_torch = world.draws_from_torch
        opened = reused or world.maker.open(self.split, with_torch=with_torch)
        scenario = world.scenario
        # A metric must not stop a training, since a trial does not depend on the metrics.
        metrics = MetricTotals(scenario, traced, is_strict=self.split != "train", keeps_all=self.split != "test")
        episode = Episode(
            opened, scenario, self.seed, world.spaces, metrics, with_torch=with_torch, closes_env=not reused, **options
        )
        if self.split == "train" and not world.steps_draw_globally:
            # Swapping the generators at each step would add a tenth to a small learner's time.
            episode.around_steps = contextlib.nullcontext()
        return episode


# Starts an episode, and gives the function that takes each of its steps.
EnvController = Callable[[Episode, EnvInstance], Callable[[], Any]]


def episode_seed(split: Split, number: tuple[int, ...]) -> int:
    """A seed below 2^31, which every generator accepts. Each split has its own remainder modulo 3."""
    return len(SPLITS) * int(stream(split, number, 0).integers(2**31 // len(SPLITS))) + SPLITS.index(split)
