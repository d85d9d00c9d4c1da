"""The base class that describes an algorithm, and finding an algorithm by its name."""

import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.learning import LearningSetup
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import Training
from dtmec_ray.errors import BudgetError, InputError
from dtmec_ray.learning import algorithms
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.user_code.plugins import Plugin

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
REPLAY_TRAINING = ("replay_size", "learning_starts", "steps_per_update", "random_start")
WEIGHT_COPIES = 8  # Weights, target, gradient and Adam's two moments, and most of them again in a checkpoint.
_REPLAY_COPIES = 3  # The buffer, its pickle, and the checkpoint's archive.
NAMES = tuple(file.name for file in pkgutil.iter_modules(algorithms.__path__))
# Those whose RLlib config a user's class may extend. APPO's config is an IMPALA config too, so it comes first.
EXTENDABLE = {"DQNConfig": "ddqn", "PPOConfig": "ppo", "APPOConfig": "appo", "IMPALAConfig": "impala"}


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

    @property
    def row_size(self) -> int:
        """The length of an agent's observation, including any mask."""
        return self.spaces.features + sum(self.spaces.branches)

    def network_numbers(self, inputs: int, copies: int, rows: int = 1) -> float:
        """The floats in `copies` of an MLP's weights, plus those of a batch in its forward and backward pass."""
        widths = [inputs, *self.training.hidden, self.spaces.actions]
        weights = sum(before * after for before, after in pairwise(widths))
        return copies * weights + 2 * rows * self.training.batch_size * sum(widths)


class Algorithm(ABC):
    """The description of one algorithm. `trial_config.algorithm_config` calls its methods in this order."""

    module: ClassVar[type["MaskedModule"]]
    rllib_keys: ClassVar[frozenset[str]]  # The keys of RLlib's config that it reads. Users can set no other.
    unread_training: ClassVar[tuple[str, ...]] = ()  # Setting one of these gets a warning.
    # Which actions it takes, and whether it needs a global state.
    discrete: ClassVar[bool] = True
    continuous: ClassVar[bool] = False
    mixed: ClassVar[bool] = False
    centralised: ClassVar[bool] = False
    stochastic: ClassVar[bool] = False  # Whether its policy is a distribution, from which `act: sampled` draws.
    # Whether it samples with our vectorised runner. If not, it uses RLlib's own on the problem's Gymnasium env.
    fast: ClassVar[bool] = True
    diagnostics: ClassVar[tuple[str, ...]] = ()  # What its updates report; `curves.csv` has each as train_NAME.

    def without_stock_env(self) -> "Algorithm":
        """The variant for a problem that trains only on the fast path."""
        return self

    def for_sampler(self, sampler: str) -> "Algorithm":
        """The variant for this value of `training.sampler`."""
        if self.fast and sampler != "fast":
            raise InputError("training.sampler: this algorithm trains on the fast path alone")
        return self

    @abstractmethod
    def new_config(self, setup: TrialSetup) -> Any:
        """An RLlib `AlgorithmConfig` with this algorithm's classes and defaults. A user's class replaces it."""

    def apply_training(self, config: Any, setup: TrialSetup) -> None:  # noqa: B027
        """Apply the training keys other than the learning rate, the discount and the batch size."""

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        """Set and check the user's keys. Returns what the module needs in its `model_config`, beyond the setup."""
        config.update_from_dict(keys)
        return {}

    def first_update(self, setup: TrialSetup) -> int:
        """The number of actions before the first update."""
        if "learning_starts" in self.unread_training:
            return 0
        given = setup.training.rllib.get("num_steps_sampled_before_learning_starts", setup.training.learning_starts)
        return int(max(given, setup.steps_per_update))

    def require_update(self, setup: TrialSetup, episodes: int, actions: int) -> None:
        """Raise `BudgetError` if these episodes, with this many actions in total, end before any update."""
        if episodes and actions < (first := self.first_update(setup)):
            raise BudgetError(
                f"{episodes:,} episodes have {actions:,} steps, and the first update comes after {first:,}, so nothing "
                "would be learned; raise training.episodes, or lower training.learning_starts or steps_per_update"
            )

    def rows(self, setup: TrialSetup) -> int:
        """The rows for each transition of a batch. On a user's env, a joint transition has a row for each agent."""
        is_joint = self.centralised and "replay_size" not in self.unread_training
        return setup.spaces.agents if is_joint and setup.spaces.raw_units else 1

    def numbers_held(self, setup: TrialSetup, episode_actions: int) -> float:
        """The estimated peak number of floats in memory. This default is for algorithms with a replay buffer."""
        training = setup.training
        spaces = setup.spaces
        stored = min(training.replay_size, training.total_episodes * episode_actions)
        replay = stored * (2 * setup.row_size + len(spaces.branches) + spaces.action_dims + 2)
        seen_by_critic = spaces.agents * (spaces.features + spaces.actions) if self.centralised else 0
        networks = setup.network_numbers(spaces.features, WEIGHT_COPIES)
        if self.continuous:
            networks += 2 * setup.network_numbers(seen_by_critic or spaces.features, WEIGHT_COPIES, self.rows(setup))
        return _REPLAY_COPIES * replay + networks


def algorithm_named(name: str) -> Algorithm:
    """This imports RLlib."""
    if name.lower() not in NAMES:
        raise InputError(f"unknown algorithm '{name}'; {suggestion(name, NAMES)}")
    algorithm: Algorithm = import_module(f"{algorithms.__name__}.{name.lower()}").ALGORITHM
    return algorithm


def algorithm_for(agent: AgentConfig, training: Training, learning: LearningSetup) -> Algorithm:
    """The built-in one of that name, or the one that a user's config class extends."""
    if not isinstance(agent.algorithm, Plugin):
        return _named_for(agent.algorithm, learning).for_sampler(training.sampler)
    bases = {base.__name__ for base in agent.algorithm.load().__mro__ if base.__module__.startswith("ray.rllib.")}
    for config, name in EXTENDABLE.items():
        if config in bases:
            return algorithm_named(name).for_sampler("stock")
    raise InputError(
        f"{agent.algorithm.reference} does not fit our modules, which need an RLlib AlgorithmConfig that extends "
        + ", ".join(EXTENDABLE)
    )


def require_fit(name: str, algorithm: Algorithm, learning: LearningSetup, spaces: Spaces) -> None:
    """Raise `InputError`, naming the algorithms that do fit."""
    if cause := _fit_error(algorithm, learning, spaces):
        fitting = [other for other in NAMES if not _fit_error(_named_for(other, learning), learning, spaces)]
        raise InputError(f"algorithm: {name} {cause}; these fit: {', '.join(fitting) or 'none'}")


def _named_for(name: str, learning: LearningSetup) -> Algorithm:
    algorithm = algorithm_named(name)
    return algorithm if learning.stock_env else algorithm.without_stock_env()


def _fit_error(algorithm: Algorithm, learning: LearningSetup, spaces: Spaces) -> str:
    if not algorithm.fast and learning.stock_env is None:
        return "needs RLlib's stock sampler, and this problem trains on the fast path alone"
    if spaces.is_mixed and not algorithm.mixed:
        return f"needs actions that are all {'discrete' if algorithm.discrete else 'continuous'}"
    if not (algorithm.continuous if spaces.action_dims else algorithm.discrete):
        return f"needs {'discrete' if spaces.action_dims else 'continuous'} actions"
    if algorithm.centralised and not spaces.state_size:
        return "needs several agents with a global state"
    return ""
