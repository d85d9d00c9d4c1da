"""How the paper's problem is learned."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, get_args

from dtmec_ray.core.learners import Actor
from dtmec_ray.core.learning import Act, LearningSetup, Network
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.world import Split
from dtmec_ray.problems.diten.envs.agents import DitenEpisodes, agent_controller, learner_controller
from dtmec_ray.problems.diten.envs.batch import BatchEnv
from dtmec_ray.problems.diten.envs.single import DitenEnv, ScoredDitenEnv
from dtmec_ray.problems.diten.envs.spaces import ActionSet, DitenSpaces, Observation
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.diten.solve import DitenPolicy
from dtmec_ray.problems.offloading.training import InstanceEnvs, OffloadingTraining, TrainedSizes

# All were chosen on validation episodes; docs/results.md says how.
# The twin network is small and starts from the myopic rule, so it needs less of everything than the paper's.
TWIN_DEFAULTS: dict[str, Any] = {
    "episodes": 60,
    "checkpoints": 3,
    "batch_size": 128,
    "steps_per_update": 12,
    "hidden": [32, 32],
    "discount": 0.995,
    "epsilon_start": 0.005,
    "epsilon_end": 0.005,
    "target_every": 10,
    "loss": "huber",
}
_MIXTURE_DEFAULTS = TWIN_DEFAULTS | {
    "checkpoints": 2,
    "batch_size": 256,
    "hidden": [16],
    "discount": 0.5,
    "epsilon_start": 0.05,
    "epsilon_end": 0.05,
}


class DitenEnvs(InstanceEnvs):
    """Batches of the Gymnasium env's episodes."""

    def __init__(self, env_config: Mapping[str, Any]) -> None:
        self._env = DitenEnv(**env_config)
        self.world = self._env.world
        self.spaces = self._env.spaces

    def draw(self, split: Split, *number: int) -> DitenInstance:
        return self._env.draw(split, *number)

    def spaces_of(self, instance: DitenInstance) -> DitenSpaces:
        return self._env.spaces_of(instance)

    def batch(self, instances: Sequence[DitenInstance], seeds: Sequence[Any]) -> BatchEnv:
        return self._env.batch(instances, seeds)


class DitenLearning(LearningSetup[DitenPolicy]):
    observations = get_args(Observation)
    actions = get_args(ActionSet)
    networks: ClassVar = {
        "twin": Network("dtmec_ray.problems.diten.twin_network:TwinNetwork", "twin", "full"),
        "mixture": Network("dtmec_ray.learning.networks:MixtureNetwork", "forecast", "shortlist", any_size=True),
    }
    defaults: ClassVar = {"twin": TWIN_DEFAULTS, "mixture": _MIXTURE_DEFAULTS}
    training = OffloadingTraining
    policy_sizes = TrainedSizes
    stock_env = ScoredDitenEnv

    def envs(self, env_config: Mapping[str, Any]) -> DitenEnvs:
        return DitenEnvs(env_config)

    def controller(self, make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> DitenPolicy:
        return agent_controller(make_act, metadata["observation"], metadata["actions"], metadata["belief"])

    def learner_episodes(self, env_config: Mapping[str, Any]) -> DitenEpisodes:
        return DitenEpisodes(env_config)

    def learner_controller(self, actor: Actor, metadata: Mapping[str, Any]) -> DitenPolicy:
        return learner_controller(actor, metadata)

    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        return {"twin": "twin_ddqn", "mixture": "twin_general"}.get(str(keys.get("network")), "paper_ddqn")

    def env_keys(self, training: Mapping[str, Any]) -> dict[str, Any]:
        return {"reward": "shaped", "soft_clip_j": training["soft_clip_j"]}

    def open_env_keys(self, *, fast: bool) -> set[str]:
        return {"soft_clip_j"} if fast else {"soft_clip_j", "reward"}

    def unread_keys(self, observation: str) -> tuple[str, ...]:
        return () if observation == "paper" else ("soft_clip_j",)

    def trains_under(self, allocation: str) -> str:
        # `fixed`, `power` and `alternating` all choose at `fixed` costs. So they share one policy, which is validated
        # under `alternating`.
        return "alternating" if allocation in ("fixed", "power") else allocation
