"""How the fleet is learned."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, get_args

from dtmec_ray.core.learners import Actor
from dtmec_ray.core.learning import Act, LearningSetup, Network, TrainingEnvs
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.problems.fleet.envs.agent import fleet_controller
from dtmec_ray.problems.fleet.envs.batch import EpisodeSource
from dtmec_ray.problems.fleet.envs.parallel import FleetEpisodes, learner_controller
from dtmec_ray.problems.fleet.envs.shares import ShareEnvs, share_controller
from dtmec_ray.problems.fleet.envs.spaces import ActionSet, Observation
from dtmec_ray.problems.fleet.solve import FleetController
from dtmec_ray.problems.offloading.training import OffloadingTraining, TrainedSizes
from dtmec_ray.problems.offloading.world import World

# All were chosen on validation episodes; docs/results.md says how.
_MIXTURE = {
    "episodes": 40,
    "checkpoints": 1,
    "batch_size": 256,
    "steps_per_update": 1,
    "hidden": [16],
    "discount": 0.5,
    "epsilon_start": 0.3,
    "epsilon_end": 0.3,
    "target_every": None,
    "loss": "huber",
}
_RAW = {"checkpoints": 4, "parallel_episodes": 32, "discount": 0.95}
_MAPPO = _RAW | {"episodes": 1280, "batch_size": 512}
_BY_VELOCITY = ("sac", "td3", "ddpg", "maddpg", "matd3")
_OFF_POLICY = _RAW | {"episodes": 384, "batch_size": 256, "steps_per_update": 8}


def _with_reward(env_config: Mapping[str, Any]) -> dict[str, Any]:
    # `marginal` was chosen on validation episodes, but needs the exact assignment.
    reward = env_config.get("reward", "own" if env_config.get("actions") == "shares" else "marginal")
    # Savings take much of the noise out of a reward. In the marginal one they cancel.
    return {"reward": reward, "savings": reward != "marginal", **env_config}


class FleetLearning(LearningSetup[FleetController]):
    observations = get_args(Observation)
    actions = (*get_args(ActionSet), "shares")
    networks: ClassVar = {
        "mixture": Network("dtmec_ray.learning.networks:MixtureNetwork", "twin", "discrete", any_size=True),
        "sets": Network(
            "dtmec_ray.learning.networks:SetNetwork",
            "sets",
            None,
            critic="dtmec_ray.learning.networks:SetCritic",
        ),
    }
    training = OffloadingTraining
    policy_sizes = TrainedSizes
    defaults: ClassVar = {
        "mixture": _MIXTURE,
        "mappo": _MAPPO,
        "ppo": _MAPPO,
        **dict.fromkeys(_BY_VELOCITY, _OFF_POLICY),
    }

    def envs(self, env_config: Mapping[str, Any]) -> TrainingEnvs:
        keys = _with_reward(env_config)
        return ShareEnvs(keys) if keys.get("actions") == "shares" else EpisodeSource(**keys)

    def learner_episodes(self, env_config: Mapping[str, Any]) -> FleetEpisodes:
        return FleetEpisodes(_with_reward(env_config))

    def learner_controller(self, actor: Actor, metadata: Mapping[str, Any]) -> FleetController:
        return learner_controller(actor, metadata)

    def controller(self, make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> FleetController:
        if metadata["actions"] == "shares":
            return share_controller(make_act, metadata)
        return fleet_controller(make_act, metadata)

    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        algorithm = str(keys.get("algorithm"))
        if keys.get("actions") == "shares":
            return "sac_shares"
        if "sets" in (keys.get("network"), keys.get("observation")):
            return "sac_sets" if algorithm in _BY_VELOCITY else "mappo_sets"
        if algorithm in _BY_VELOCITY:
            return algorithm
        return "mappo" if algorithm in ("mappo", "ppo") else "twin_ddqn"

    def training_defaults(self, algorithm: str, network: str) -> dict[str, Any]:
        keys = super().training_defaults(algorithm, network)
        if network != "sets":
            return keys
        return keys | {"hidden": [32, 32], "checkpoints": 6, "episodes": 192 if algorithm in _BY_VELOCITY else 1920}

    def open_env_keys(self, *, fast: bool) -> set[str]:
        return {"reward", "savings"}

    def actions_per_episode(self, world: World, spaces: Spaces) -> int:
        return world.scenario.slots * spaces.agents
