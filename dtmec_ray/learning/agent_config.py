"""What the built-in trainer trains: an RLlib algorithm with one of our networks. Importing this needs no RLlib."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.learning import LearningSetup
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.trainer import Trainer
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.learning.policy_files import METADATA_FILE, WEIGHTS_FILE, PolicyFiles, PolicyMetadata
from dtmec_ray.user_code.plugins import Plugin, identity_of

_NUMBER_BYTES = 4


@dataclass(frozen=True)
class AgentConfig:
    """The `TrainerConfig` of a built-in algorithm: what learns, what it observes, and under which allocation."""

    algorithm: str | Plugin  # The name of a file in `algorithms`, or an AlgorithmConfig class.
    network: str | Plugin  # A built-in network's name, or a torch module class.
    observation: str
    actions: str
    allocation: str
    is_sampled: bool = False  # Whether validation and test sample from the policy. This changes the curve.

    policy_files = (METADATA_FILE, WEIGHTS_FILE)
    may_overshoot = False

    def identity(self, world: BaseWorld, training: Training) -> list[Any]:
        unread = self.unread_keys(problem_of(world.scenario).learning, training)
        keys = training.model_dump(exclude={"compile", "continue_to", *unread}, exclude_none=True)
        acting = {"act": "sampled"} if self.is_sampled else {}
        return [identity_of(self.algorithm), identity_of(self.network), self.env_keys | acting, keys]

    @property
    def name(self) -> str:
        return self.algorithm_name.rpartition(":")[2]

    @property
    def plugins(self) -> list[Plugin]:
        return [part for part in (self.algorithm, self.network) if isinstance(part, Plugin)]

    @property
    def algorithm_name(self) -> str:
        return self.algorithm.reference if isinstance(self.algorithm, Plugin) else self.algorithm

    @property
    def env_keys(self) -> dict[str, str]:
        return {"observation": self.observation, "actions": self.actions, "allocation": self.allocation}

    def spaces(self, world: BaseWorld) -> Spaces:
        return _spaces(world, **self.env_keys)

    def check(self, world: BaseWorld, training: Training) -> None:
        from dtmec_ray.learning.trial_config import check_trial

        check_trial(world, self, training)
        self.require_update(world, training, training.total_episodes)

    def require_update(self, world: BaseWorld, training: Training, episodes: int) -> None:
        """Raise `BudgetError` if this many episodes would certainly end before the first update."""
        from dtmec_ray.learning.algorithm import TrialSetup, algorithm_for

        learning = problem_of(world.scenario).learning
        spaces = self.spaces(world)
        if world.has_fixed_length:
            actions = episodes * learning.actions_per_episode(world, spaces)
            algorithm_for(self, training, learning).require_update(
                TrialSetup(self, training, 0, spaces), episodes, actions
            )

    def unread_keys(self, learning: LearningSetup, training: Training) -> dict[str, str]:
        """The training keys that have no effect on it, each with the reason."""
        from dtmec_ray.learning.algorithm import algorithm_for
        from dtmec_ray.learning.rllib_keys import unread_keys

        return unread_keys(self, training, algorithm_for(self, training, learning), learning, training.rllib)

    def trainer(self, world: BaseWorld, training: Training, seed: int) -> Trainer:
        from dtmec_ray.learning.rllib_trainer import RllibTrainer

        return RllibTrainer(world, self, training, seed)

    def untrained_policy(self, world: BaseWorld, training: Training) -> PolicyFiles:
        from dtmec_ray.learning.trial_config import untrained_policy

        return untrained_policy(world, self, training)

    def load_policy(self, contents: Mapping[str, bytes]) -> PolicyFiles:
        metadata = PolicyMetadata.read(json.loads(contents[METADATA_FILE]), Source(METADATA_FILE))
        network = self.network if isinstance(self.network, Plugin) else metadata.network
        return PolicyFiles(metadata, contents[WEIGHTS_FILE], network)

    def memory_bytes(self, world: BaseWorld, training: Training) -> float:
        from dtmec_ray.learning.algorithm import TrialSetup, algorithm_for

        learning = problem_of(world.scenario).learning
        spaces = self.spaces(world)
        setup = TrialSetup(self, training, 0, spaces)
        held = algorithm_for(self, training, learning).numbers_held(setup, learning.actions_per_episode(world, spaces))
        return _NUMBER_BYTES * held

    def episode_s(self, world: BaseWorld) -> float:
        return problem_of(world.scenario).episode_s(world, self.observation)


@functools.lru_cache(maxsize=256)
def _spaces(world: BaseWorld, **env_keys: str) -> Spaces:
    return problem_of(world.scenario).learning.envs({"scenario": world, **env_keys}).spaces
