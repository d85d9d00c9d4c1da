"""Finding and building a user's env."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.plugins import Plugin, guarded

# What an env draws while it is built, such as a map, is the same in all episodes, as in a script that builds it once.
_BUILD_SEED = 0


@dataclass(frozen=True)
class EnvMaker:
    """`plugin` is the class or function, or else the module that registers the Gymnasium id."""

    scenario: CustomScenario
    plugin: Plugin | None

    @classmethod
    def find(cls, scenario: CustomScenario, folders: Sequence[Path]) -> "EnvMaker":
        module, colon, _ = scenario.env.partition(":")
        if _is_reference(scenario.env):
            return cls(scenario, Plugin.find(scenario.env, folders))
        if colon and not re.fullmatch(r"\w+(\.\w+)*", module):
            raise InputError(
                "expected module:Name or a Gymnasium id; a module is named without a folder and without .py"
            )
        return cls(scenario, Plugin.find(f"{module}:__name__", folders) if colon else Plugin.saved(scenario.env))

    def make(self, *, with_torch: bool = False) -> Any:
        """A new env, so that nothing runs on from one episode into the next."""
        name = self.scenario.env
        args = self.scenario.model_dump()["args"]  # A copy, which the env may change.
        source = self._source()
        with GlobalGenerators(_BUILD_SEED, with_torch=with_torch):
            if isinstance(source, EnvSpec):
                return guarded(name, lambda: gym.make(source, disable_env_checker=True, **args))
            return guarded(name, lambda: source(**args))

    @property
    def is_registered(self) -> bool:
        return not _is_reference(self.scenario.env)

    def _source(self) -> Any:
        module, _, name = self.scenario.env.rpartition(":")
        if self.plugin and not (self.is_registered and module):
            return self.plugin.load(functions_too=True)
        if self.plugin:
            self.plugin.module()
        try:
            return gym.spec(name)
        except gym.error.Error as error:
            raise InputError(
                f"{error} For a class write module:Class, and for an id that a package registers write module:ID"
            ) from None


def _is_reference(name: str) -> bool:
    return bool(re.fullmatch(r"\w+(\.\w+)*:\w+", name))
