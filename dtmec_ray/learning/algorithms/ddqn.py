"""Double-DQN (van Hasselt et al., 2016). The loss, the target update and the checkpoints are RLlib's."""

from typing import Any, ClassVar

import numpy as np
import torch
from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.algorithms.dqn.dqn_learner import QF_LOSS_KEY, QF_MEAN_KEY, QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import QNetAPI
from torch import Tensor

from dtmec_ray.arrays import Floats32, Ints, pick_allowed
from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import COMMON_KEYS, PLACE, STOCK_KEYS, Algorithm, TrialSetup
from dtmec_ray.learning.modules import Batch, MaskedModule
from dtmec_ray.learning.off_policy import FastOffPolicy, FastTargetLearner, require_n_step
from dtmec_ray.learning.policy_files import DUELING
from dtmec_ray.learning.replay import ArrayReplay, buffer_config

_EXPLORING_SHARE = 0.3  # Without `epsilon_decay`, epsilon falls over this share of the episodes.
_KEYS = {
    "double_q",
    "dueling",
    "n_step",
    "replay_buffer_config",
    "target_network_update_freq",
    "tau",
    "td_error_loss_fn",
}


class MaskedDQNModule(MaskedModule, QNetAPI):
    """A Q-network. The action mask applies to the greedy action, to exploration and to the TD target."""

    def epsilon(self, env_steps: int) -> float:
        """The share of random actions after `env_steps`."""
        settings = self.settings
        if settings.epsilon_decay is None:
            done = self.episodes_done / (_EXPLORING_SHARE * max(settings.episodes, 1))
            fall = done * (settings.epsilon_start - settings.epsilon_end)
        else:
            fall = settings.epsilon_decay * env_steps / self.spaces.turns
        return float(max(settings.epsilon_end, settings.epsilon_start - fall))

    def progress(self, env_steps: int) -> dict[str, float]:
        return {"epsilon": self.epsilon(env_steps)}

    def explore(self, observation: Floats32, env_steps: int) -> Ints:
        """Epsilon-greedy actions. The draws depend on the seed and step alone, so a resumed trial repeats them."""
        actions = self._greedy(observation)
        rng = np.random.default_rng((self.model_config["seed"], env_steps))
        coin, pick = rng.random((2, len(observation)))
        explores = coin < self.epsilon(env_steps)
        if len(self.spaces.branches) > 1:
            actions[explores] = self.spaces.random_actions(observation[explores], rng)
        elif explores.any():
            actions = np.where(explores, pick_allowed(self.spaces.explored(observation), pick), actions)
        return actions

    def compute_q_values(self, batch: Batch) -> dict[str, Tensor]:
        return {QF_PREDS: self.online(batch[Columns.OBS])}

    def forward_target(self, batch: Batch) -> dict[str, Tensor]:
        return {QF_PREDS: self.target(batch[Columns.OBS])}

    def _greedy(self, observation: Floats32) -> Ints:
        values, _ = self.computed(self.online.heads, observation)
        actions: Ints = self.spaces.best_actions(values)
        return actions

    def _forward_inference(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTIONS: torch.from_numpy(self._greedy(batch[Columns.OBS].numpy()))}

    def _forward_exploration(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTIONS: torch.from_numpy(self.explore(batch[Columns.OBS].numpy(), int(kwargs["t"])))}

    def _forward_train(self, batch: Batch, **kwargs: Any) -> Batch:
        return self.for_loss(batch)

    def for_loss(self, batch: Batch) -> Batch:
        """The inputs of RLlib's DQN loss. Only the present state needs a gradient, and only the next state a mask."""
        following = batch[Columns.NEXT_OBS]
        with torch.no_grad():
            penalty = self.online.penalty(following)
            out = {QF_TARGET_NEXT_PREDS: self.target.unmasked(following) + penalty}
            if self.model_config["double_q"]:
                out[QF_NEXT_PREDS] = self.online.unmasked(following) + penalty
        return out | {QF_PREDS: self.online.unmasked(batch[Columns.OBS])}


class DqnLearner(FastTargetLearner, DQNTorchLearner):
    logged_as: ClassVar = {"q": QF_MEAN_KEY, "critic_loss": QF_LOSS_KEY}

    def compute_loss_for_module(self, *, module_id: str, config: Any, batch: Batch, fwd_out: Batch) -> Any:
        if len(branches := self.module[module_id].spaces.branches) > 1:
            batch, fwd_out = _as_one_action(batch, fwd_out, branches)
        return super().compute_loss_for_module(module_id=module_id, config=config, batch=batch, fwd_out=fwd_out)


def _as_one_action(batch: Batch, out: Batch, branches: tuple[int, ...]) -> tuple[Batch, Batch]:
    """For an action of several parts, Q is the mean of the parts' values, so the best action is each part's best.

    RLlib's loss gets a single action with the values that it would have picked.
    """
    starts = torch.tensor(np.cumsum([0, *branches[:-1]]))
    choosing = out[QF_NEXT_PREDS if QF_NEXT_PREDS in out else QF_TARGET_NEXT_PREDS]
    best = torch.stack([part.argmax(dim=1) for part in torch.split(choosing, list(branches), dim=1)], dim=1)
    following = out[QF_TARGET_NEXT_PREDS].gather(1, starts + best).mean(dim=1, keepdim=True)
    taken = out[QF_PREDS].gather(1, starts + batch[Columns.ACTIONS]).mean(dim=1, keepdim=True)
    single = {Columns.ACTIONS: torch.zeros(len(taken), dtype=torch.int64)}
    return batch | single, {QF_PREDS: taken, QF_NEXT_PREDS: following, QF_TARGET_NEXT_PREDS: following}


class FastDqn(FastOffPolicy, DQN):
    loss_key = QF_LOSS_KEY


class Dqn(Algorithm):
    """DQN or Double-DQN on the fast path."""

    module = MaskedDQNModule
    rllib_keys = COMMON_KEYS | _KEYS
    unread_training = ("random_start", "critic_learning_rate")
    diagnostics: ClassVar[tuple[str, ...]] = ("q", "critic_loss")

    def __init__(self, *, double: bool) -> None:
        self.double = double

    def for_sampler(self, sampler: str) -> Algorithm:
        return self if sampler == "fast" else StockDqn(double=self.double)

    def new_config(self, setup: TrialSetup) -> Any:
        return DQNConfig(algo_class=FastDqn).learners(learner_class=DqnLearner)

    def apply_training(self, config: Any, setup: TrialSetup) -> None:
        config.training(
            double_q=self.double,
            dueling=False,
            n_step=1,
            grad_clip=None,
            td_error_loss_fn=setup.training.loss,
            target_network_update_freq=setup.training.target_steps(setup.steps_per_update),
            num_steps_sampled_before_learning_starts=setup.training.learning_starts,
        )
        config.env_runners(rollout_fragment_length=setup.steps_per_update)

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        buffer = keys.pop("replay_buffer_config", {})
        config.update_from_dict(keys)
        for key in ("dueling", "double_q"):
            if type(getattr(config, key)) is not bool:
                raise InputError(f"{PLACE}{key}: expected true or false, not {getattr(config, key)!r:.40}")
        if config.dueling and setup.agent.network != "mlp":
            raise InputError(f"{PLACE}dueling: only the network mlp can be given dueling heads")
        if self.fast:
            require_n_step(config)
            # The fast path has no rollout fragments, but RLlib checks that a fragment could hold an n-step return.
            config.rollout_fragment_length = max(config.rollout_fragment_length, config.n_step)
        config.replay_buffer_config = buffer_config(buffer, setup.training, setup.seed, fast=self.fast)
        if self.fast:
            config.replay_buffer_config |= ArrayReplay.action_keys(setup.spaces)
        # The learner reads `double_q` from the config and the module from here: they must agree.
        return {"double_q": config.double_q} | ({"network": DUELING} if config.dueling else {})


class StockDqn(Dqn):
    """DQN or Double-DQN with RLlib's own buffer, env runner and learner."""

    rllib_keys = STOCK_KEYS | _KEYS | {"num_steps_sampled_before_learning_starts", "training_intensity"}
    fast = False
    diagnostics = ()

    def new_config(self, setup: TrialSetup) -> Any:
        return DQNConfig()


ALGORITHM = Dqn(double=True)
