"""TD3 (Fujimoto et al., 2018). With other settings it is DDPG, and with a critic that sees all agents MATD3 or MADDPG.

RLlib has no loss for these, so the Learner here has its own. A batch has a row for each transition of each agent; for a
centralised critic, the rows of one step's agents follow each other.
"""

from typing import Any, ClassVar

import numpy as np
import torch
from ray.rllib.algorithms.algorithm import Algorithm as RllibAlgorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor, nn

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.spaces import joined_actions
from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import COMMON_KEYS, DQN_TRAINING, PLACE, Algorithm, TrialSetup
from dtmec_ray.learning.fast_path import FastLearner, OnBatch
from dtmec_ray.learning.modules import Batch, MaskedModule, finite
from dtmec_ray.learning.networks import mlp
from dtmec_ray.learning.off_policy import FastOffPolicy, SoftUpdate, require_n_step, require_rates
from dtmec_ray.learning.replay import ArrayReplay

# Keeps an actor's outputs from growing until tanh or softmax passes no gradient.
_OUTPUT_PENALTY = 1e-3


class Td3Config(AlgorithmConfig):
    """The noises are standard deviations, on actions that run from -1 to 1."""

    def __init__(self, algo_class: Any = None) -> None:
        super().__init__(algo_class=algo_class or FastTd3)
        self.actor_lr = None  # If set, it overrides `lr`.
        self.critic_lr = None
        self.twin_q = True
        self.tau = 0.005
        self.n_step = 1
        self.policy_delay = 2  # Updates of the critics for each update of the actor and the targets.
        self.exploration_noise = 0.1
        self.target_noise = 0.2
        self.target_noise_clip = 0.5

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=Td3Module)

    def get_default_learner_class(self) -> type:
        return Td3Learner


class Td3Module(MaskedModule):
    """All agents share the actor and the critics. A discrete action is one-hot, and learns by Gumbel-softmax."""

    def setup(self) -> None:
        super().setup()
        self.agents = self.spaces.agents if self.model_config["joint"] else 1
        inputs = self.agents * (self.spaces.features + sum(self.spaces.branches) + self.spaces.action_dims)
        count = 2 if self.model_config["twin_q"] else 1
        alone = self.agents == 1 and self.spaces.action_dims
        self.critics = nn.ModuleList(
            self.new_critic(inputs) if alone else mlp([inputs, *self.settings.hidden, 1]) for _ in range(count)
        )
        self.target = make_target_network(self.online)
        self.target_critics = make_target_network(self.critics)
        # For each agent: its own index first, and then those of the other agents.
        self._order = (torch.arange(self.agents)[:, None] + torch.arange(self.agents)) % self.agents

    def make_target_networks(self) -> None:
        """`setup` has made them."""

    def forward_target(self, batch: Batch) -> Batch:
        return {Columns.ACTIONS: self.actions(self.outputs(self.target, batch[Columns.OBS]))}

    def explore(self, observation: Floats32, env_steps: int) -> np.ndarray:
        rng = np.random.default_rng((self.model_config["seed"], env_steps))
        spaces = self.spaces
        if env_steps < self.settings.learning_starts:
            return np.asarray(spaces.random_actions(observation, rng))
        logits, means = self.computed(self.online.heads, observation)
        choices = None
        numbers = None
        if spaces.branches:
            choices = spaces.best_actions(logits + rng.gumbel(size=logits.shape))
        if spaces.action_dims:
            noise = self.model_config["exploration_noise"] * rng.standard_normal(means.shape, dtype=np.float32)
            numbers = (np.tanh(means) + noise).clip(-1, 1)
        return joined_actions(choices, numbers)

    def outputs(self, actor: Any, observation: Tensor) -> Tensor:
        """The masked logits of any discrete parts, followed by any continuous outputs before tanh."""
        logits, means = actor.heads(observation)
        return torch.cat([finite(logits), means], dim=1) if self.spaces.branches else means

    def actions(self, outputs: Tensor) -> Tensor:
        if not self.spaces.branches:
            return outputs.tanh()
        *logits, means = torch.split(outputs, [*self.spaces.branches, self.spaces.action_dims], dim=1)
        return torch.cat([*(nn.functional.gumbel_softmax(part, hard=True) for part in logits), means.tanh()], dim=1)

    def as_inputs(self, stored: Tensor) -> Tensor:
        """Actions from the replay buffer, as the critics read them."""
        if not self.spaces.branches:
            return stored
        rows = stored.reshape(len(stored), -1)
        count = len(self.spaces.branches)
        parts = zip(rows[:, :count].long().unbind(dim=1), self.spaces.branches, strict=True)
        # torch's one_hot checks the values of its input, so it cannot be traced.
        one_hot = [(part[:, None] == torch.arange(size)).float() for part, size in parts]
        return torch.cat([*one_hot, rows[:, count:]], dim=1)

    def critic_inputs(self, observation: Tensor, actions: Tensor, own_actions: Tensor | None = None) -> Tensor:
        """For each agent all observations and all actions, its own first. `own_actions` replace its own action."""
        seen, done = (self._of_all(each) for each in (observation[:, : self.spaces.features], actions))
        own = actions if own_actions is None else own_actions
        return torch.cat([seen, own, done[:, actions.shape[1] :]], dim=1)

    def _of_all(self, rows: Tensor) -> Tensor:
        if self.agents == 1:
            return rows
        return rows.reshape(-1, self.agents, rows.shape[1])[:, self._order].reshape(len(rows), -1)


class Td3Learner(FastLearner, TorchLearner):
    updates = 0

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        module = self.module[module_id]
        for name, network in (("actor", module.online), ("critics", module.critics)):
            parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
            self.add_optimizer(module_id, name, parameters, config.actor_lr or config.lr)
        pairs = [(module.online, module.target), (module.critics, module.target_critics)]
        self._move_targets = SoftUpdate(pairs, config.tau)

    def update_on(self, batch: Batch, env_steps: int, prepared: OnBatch = dict) -> dict[str, float]:
        """A step of the critics and, every `policy_delay` updates, of the actor and the targets."""
        self.updates += 1
        learned = self.descend("critics", self._critics_loss, batch, prepared)
        if self.updates % self.config.policy_delay == 0:
            self.descend("actor", self._actor_loss, batch, prepared)
            self._move_targets()
        return learned

    def _critics_loss(self, batch: Batch) -> Batch:
        module = self.module[DEFAULT_MODULE_ID]
        inputs = module.critic_inputs(batch[Columns.OBS], module.as_inputs(batch[Columns.ACTIONS]))
        wanted = self._targets(module, batch)
        values = torch.cat([critic(inputs) for critic in module.critics], dim=1)
        loss = _of_acting_agents((values - wanted[:, None]).square(), module, batch).mean(dim=0).sum()
        return {"loss": loss, "critic_loss": loss, "q": values.detach().mean()}

    def _actor_loss(self, batch: Batch) -> Batch:
        module = self.module[DEFAULT_MODULE_ID]
        observation = batch[Columns.OBS]
        outputs = module.outputs(module.online, observation)
        inputs = module.critic_inputs(observation, module.as_inputs(batch[Columns.ACTIONS]), module.actions(outputs))
        value = _of_acting_agents(module.critics[0](inputs), module, batch).mean()
        return {"loss": _OUTPUT_PENALTY * (outputs * (outputs > -1e9)).square().mean() - value}

    @torch.no_grad()
    def _targets(self, module: Td3Module, batch: Batch) -> Tensor:
        """r + discount^n x the lower of the target critics' values, at the target actor's action with some noise."""
        config = self.config
        following = batch[Columns.NEXT_OBS]
        actions = module.forward_target({Columns.OBS: following})[Columns.ACTIONS]
        if config.target_noise and module.spaces.action_dims:
            limit = config.target_noise_clip
            choices, numbers = actions.split([sum(module.spaces.branches), module.spaces.action_dims], dim=1)
            noise = (config.target_noise * torch.randn_like(numbers)).clamp(-limit, limit)
            actions = torch.cat([choices, (numbers + noise).clamp(-1, 1)], dim=1)
        inputs = module.critic_inputs(following, actions)
        value = torch.cat([critic(inputs) for critic in module.target_critics], dim=1).amin(dim=1)
        targets: Tensor = (
            batch[Columns.REWARDS] + config.gamma**config.n_step * (1 - batch[Columns.TERMINATEDS]) * value
        )
        return targets

    def compute_loss_for_module(self, **kwargs: Any) -> Tensor:
        raise NotImplementedError("the actor and the critics have a loss each; see update_on")

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {**super().get_state(*args, **kwargs), "updates": self.updates}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.updates = state.get("updates", self.updates)


def _of_acting_agents(values: Tensor, module: Td3Module, batch: Batch) -> Tensor:
    """A centralised critic's batch also has the rows of agents that did not act. Their weight is 0."""
    return values if module.agents == 1 else batch["weights"][:, None] * values


class FastTd3(FastOffPolicy, RllibAlgorithm):
    @classmethod
    def get_default_config(cls) -> Td3Config:
        return Td3Config()

    def setup(self, config: Any) -> None:
        super().setup(config)
        module = self.env_runner.module
        keys = ArrayReplay.action_keys(module.spaces)
        self.local_replay_buffer = ArrayReplay(module.settings.replay_size, config.seed, group=module.agents, **keys)


class Td3(Algorithm):
    module = Td3Module
    rllib_keys = COMMON_KEYS - {"grad_clip", "grad_clip_by"} | {
        "twin_q", "tau", "n_step", "policy_delay", "exploration_noise", "target_noise", "target_noise_clip",
        "actor_lr", "critic_lr",
    }  # fmt: skip
    unread_training = (*DQN_TRAINING, "random_start")
    discrete = False
    continuous = True
    mixed = True
    diagnostics = ("q", "critic_loss")
    settings: ClassVar[dict[str, Any]] = {}  # The values that differ from those of `Td3Config`.

    def new_config(self, setup: TrialSetup) -> Any:
        return Td3Config().update_from_dict(self.settings)

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        require_rates(keys)
        config.update_from_dict(keys)
        require_n_step(config)
        for key, sound, wanted in (
            ("twin_q", type(config.twin_q) is bool, "true or false"),
            ("policy_delay", type(config.policy_delay) is int and config.policy_delay > 0, "an integer above 0"),
            ("lr", _is_number(config.lr, np.inf), "a number, and no schedule"),
            ("tau", _is_number(config.tau, 1), "a number from 0 to 1"),
            *((key, _is_number(getattr(config, key), np.inf), "a number of 0 or above") for key in _NOISES),
        ):
            if not sound:
                raise InputError(f"{PLACE}{key}: expected {wanted}, not {getattr(config, key)!r:.40}")
            if key in _NOISES and key in keys and not setup.spaces.action_dims:
                raise InputError(f"{PLACE}{key}: has no effect on discrete actions")
        module_keys = {
            "joint": self.centralised,
            "twin_q": config.twin_q,
            "exploration_noise": config.exploration_noise,
        }
        return module_keys | {"outputs": setup.spaces.actor_outputs}


_NOISES = ("exploration_noise", "target_noise", "target_noise_clip")


def _is_number(value: Any, most: float) -> bool:
    return type(value) in (int, float) and 0 <= value <= most


ALGORITHM = Td3()
