"""Finding and building a user's env."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.user_code.calls import guarded, takes
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.home import AtHome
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

    def open(self, split: Split, *, with_torch: bool = False, anew: bool = False) -> OpenEnv:
        """Build a new env. With `fresh`, its modules are imported again, so that global variables are reset too."""
        name = self.scenario.env
        args = self.scenario.args_of(split)
        source = self._source(anew)
        at_home = AtHome(self.plugin.home if self.plugin else None)
        generators = GlobalGenerators(_BUILD_SEED, with_torch=with_torch)
        with generators, at_home:
            if isinstance(source, EnvSpec):
                env = guarded(name, lambda: gym.make(source, disable_env_checker=True, **args))
            else:
                env = guarded(name, _built, source, args)
        return OpenEnv(env, name, at_home, generators.unseeded_in(env), by_agent=self.by_agent)

    def changed_args(self, split: Split) -> dict[str, Any]:
        """The split's arguments without those at their defaults, since stating a default gives the same env."""
        args = self.scenario.args_of(split)
        return self.plugin.without_defaults(args) if args and self.plugin and not self.is_registered else args

    @property
    def is_registered(self) -> bool:
        return not _is_reference(self.scenario.env)

    def _source(self, anew: bool) -> Any:
        module, _, name = self.scenario.env.rpartition(":")
        if self.plugin and not (self.is_registered and module):
            return self.plugin.load(functions_too=True, anew=anew)
        if self.plugin:
            if anew and self.plugin.home.folder:
                gym.registry.pop(name, None)  # Its module registers it again.
            self.plugin.module(anew=anew)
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
