"""What an algorithm's file declares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning.agent_config import AgentConfig

if TYPE_CHECKING:
    from dtmec_ray.learning.modules import MaskedModule

PLACE = "training.rllib."
COMMON_KEYS = frozenset(
    {"lr", "gamma", "grad_clip", "grad_clip_by", "seed", "log_level", "env_config", "callbacks_class"}
)
STOCK_KEYS = COMMON_KEYS | {
    "train_batch_size_per_learner", "rollout_fragment_length", "batch_mode", "num_envs_per_env_runner", "explore",
    "min_sample_timesteps_per_iteration", "min_time_s_per_iteration", "torch_skip_nan_gradients",
}  # fmt: skip
# Training keys that only some algorithms read.
DQN_TRAINING = ("epsilon_start", "epsilon_decay", "epsilon_end", "target_every", "loss")
REPLAY_TRAINING = ("replay_size", "learning_starts", "steps_per_update")


@dataclass(frozen=True)
class TrialSetup:
    """What one trial's config is made from."""

    agent: AgentConfig
    training: Training
    seed: int
    spaces: Spaces

    @property
    def steps_per_update(self) -> int:
        return self.training.steps_per_update or self.spaces.turns


class Algorithm(ABC):
    """One algorithm's record. `trial_config.algorithm_config` calls its methods in the order in which they stand."""

    module: ClassVar[type["MaskedModule"]]
    rllib_keys: ClassVar[frozenset[str]]  # The keys of RLlib's config that it reads. Users can set no other.
    unread_training: ClassVar[tuple[str, ...]] = ()  # Setting one of these gets a warning.
    # Which actions it takes, and whether it needs a global state.
    discrete: ClassVar[bool] = True
    continuous: ClassVar[bool] = False
    centralised: ClassVar[bool] = False
    # Whether it samples with our vectorised runner. If not, it uses RLlib's own on the problem's Gymnasium env.
    fast: ClassVar[bool] = True
    update_cost: ClassVar[float] = 1.0  # The time of an update, over that of DQN with the same network and batch.

    def without_stock_env(self) -> "Algorithm":
        """The record for a problem that trains on the fast path alone."""
        return self

    def for_sampler(self, sampler: str) -> "Algorithm":
        """The record for that value of `training.sampler`."""
        if self.fast and sampler != "fast":
            raise InputError("training.sampler: this algorithm trains on the fast path alone")
        return self

    @abstractmethod
    def new_config(self, setup: TrialSetup) -> Any:
        """An RLlib `AlgorithmConfig` with this algorithm's classes and defaults. A user's class replaces it."""

    def apply_training(self, config: Any, setup: TrialSetup) -> None:  # noqa: B027
        """Set what the training keys say, beyond the learning rate, the discount and the batch size."""

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        """Set and check the user's keys. Returns what the module needs in its `model_config`, beyond the setup."""
        config.update_from_dict(keys)
        return {}

    def updates(self, setup: TrialSetup, steps: int) -> float:
        """About how many updates it makes for that many agents' actions."""
        return steps / setup.steps_per_update
