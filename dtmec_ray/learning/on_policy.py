"""What PPO and MAPPO share on the fast path: RLlib's loss, on whole episodes."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchDiagGaussian, TorchMultiCategorical
from ray.rllib.evaluation.postprocessing import Postprocessing
from torch import Tensor

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.core.spaces import joined_actions
from dtmec_ray.learning.algorithm import (
    COMMON_KEYS,
    DQN_TRAINING,
    REPLAY_TRAINING,
    WEIGHT_COPIES,
    Algorithm,
    TrialSetup,
)
from dtmec_ray.learning.fast_path import FastAlgorithm, FastLearner
from dtmec_ray.learning.modules import Batch, MaskedActorCriticModule, finite
from dtmec_ray.learning.runner import ACTED, ENDED, LEFT, NEXT_STATE, STATE, Step

_EPOCHS = 10
_UPDATES_WORTH_NEW_SIZES = 100  # A rollout's batches have two sizes. Compiling both pays only above this many updates.
_FIRST_LOG_STD = -0.5
# Rewards of size 1 add up to values as large as the horizon, which a critic would take long to reach.
_LARGEST_VALUE = 10.0
_ROLLOUT_COPIES = 6  # The steps as played, joined and normalised, and in double precision for the statistics.
_STATE_ROW = "state_row"  # For each agent's row, the row of its episode's state.
_STATE_NUMBERS_AT_ONCE = 500_000  # The critic reads a state once for each agent, so a whole rollout would be large.


@dataclass(frozen=True)
class MixedDistribution:
    """The discrete and the continuous parts are independent. The discrete choices come first in an action."""

    choices: TorchMultiCategorical
    numbers: TorchDiagGaussian
    branch_count: int

    def logp(self, actions: Tensor) -> Tensor:
        of_choices: Tensor = self.choices.logp(actions[:, : self.branch_count].long())
        of_numbers: Tensor = self.numbers.logp(actions[:, self.branch_count :])
        return of_choices + of_numbers

    def entropy(self) -> Tensor:
        entropy: Tensor = self.choices.entropy() + self.numbers.entropy()
        return entropy


@dataclass(frozen=True)
class MixedDistributions:
    """A factory that takes the place of a distribution class in RLlib."""

    branches: tuple[int, ...]

    def from_logits(self, outputs: Tensor) -> MixedDistribution:
        """`outputs` holds the logits of each branch, then the means, and then the log standard deviations."""
        count = sum(self.branches)
        choices = TorchMultiCategorical.from_logits(outputs[:, :count], input_lens=list(self.branches))
        return MixedDistribution(choices, TorchDiagGaussian.from_logits(outputs[:, count:]), len(self.branches))


class PpoModule(MaskedActorCriticModule):
    """A continuous action is sampled from a normal distribution, and squashed by tanh for the env."""

    def setup(self) -> None:
        super().setup()
        if self.spaces.action_dims:
            # As an output of the network, it would shrink within a few updates, and learning would collapse.
            self.log_std = torch.nn.Parameter(torch.full((self.spaces.action_dims,), _FIRST_LOG_STD))
        if self.spaces.is_mixed:
            self.action_dist_cls = MixedDistributions(self.spaces.branches)
        elif len(self.spaces.branches) > 1:
            self.action_dist_cls = TorchMultiCategorical.get_partial_dist_cls(input_lens=list(self.spaces.branches))

    def explore(self, observation: Floats32, env_steps: int) -> np.ndarray:
        rng = np.random.default_rng((self.model_config["seed"], env_steps))
        logits, means = self.computed(self.online.heads, observation)
        choices = None
        numbers = None
        if self.spaces.branches:
            choices = self.spaces.best_actions(logits + rng.gumbel(size=logits.shape))
        if self.spaces.action_dims:
            std = np.exp(self.log_std.detach().numpy())
            numbers = means + std * rng.standard_normal(means.shape, dtype=np.float32)
        return joined_actions(choices, numbers)

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        if not self.spaces.action_dims:
            return actions
        count = len(self.spaces.branches)
        return np.column_stack([actions[:, :count], np.tanh(actions[:, count:])])

    def for_loss(self, batch: Batch) -> Batch:
        if not self.spaces.action_dims:
            return self._forward(batch)
        logits, means = self.online.heads(batch[Columns.OBS])
        return {Columns.ACTION_DIST_INPUTS: torch.cat([finite(logits), means, self.log_std.expand_as(means)], dim=1)}

    def log_probabilities(self, outputs: Tensor, actions: Tensor) -> Tensor:
        if len(self.spaces.branches) == 1 and not self.spaces.action_dims:
            return outputs.log_softmax(dim=1).gather(1, actions[:, None])[:, 0]
        found: Tensor = self.get_train_action_dist_cls().from_logits(outputs).logp(actions)
        return found


class PpoLearner(FastLearner, PPOTorchLearner):
    logged_as: ClassVar = {"entropy": "entropy"}

    def can_be_traced(self) -> bool:
        has_schedule = not isinstance(self.config.entropy_coeff, int | float)
        return not has_schedule and super().can_be_traced()


class FastPpo(FastAlgorithm, PPO):
    def learn(self, episodes: int) -> list[dict[str, float]]:
        runner = self.env_runner
        config = self.config
        batch_size = runner.module.settings.batch_size
        is_long = self.is_long(config.num_epochs / batch_size)
        self.learner.engine.would_pay = is_long
        batch, states = self._one_batch([list(steps) for steps in runner.rollouts(episodes)])
        advantage = batch[Postprocessing.ADVANTAGES]
        variance = batch[Postprocessing.VALUE_TARGETS].var(correction=0)
        explained = {"explained_variance": float(1 - advantage.var(correction=0) / variance) if variance else math.nan}
        batch[Postprocessing.ADVANTAGES] = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-8)
        rng = np.random.default_rng((config.seed, runner.env_steps, 1))
        batches = max(1, len(advantage) // batch_size)
        sizes_repeat = config.env_config["scenario"].has_fixed_length
        are_sizes_worth_it = sizes_repeat or config.num_epochs * batches >= _UPDATES_WORTH_NEW_SIZES
        self.learner.engine.would_pay = is_long and are_sizes_worth_it
        learned = []
        for _ in range(config.num_epochs):
            order = torch.from_numpy(rng.permutation(len(advantage)))
            for rows in order.tensor_split(batches):
                learned.append(self.learner.update_on(_rows_with_states(batch, states, rows), runner.env_steps))
        return [*learned, explained | {"kl": self._kl(batch)}]

    def _one_batch(self, rollouts: list[list[Step]]) -> tuple[Batch, Tensor | None]:
        """The rows of all agents that acted, and any states."""
        batches = []
        states: list[Tensor] = []
        for steps in rollouts:
            batch = self._with_advantages(steps)
            if STATE in batch:
                batch[_STATE_ROW] += sum(map(len, states))
                states.append(batch.pop(STATE))
            acted = batch.pop(ACTED, None)
            batches.append(batch if acted is None or acted.all() else {key: rows[acted] for key, rows in batch.items()})
        rows = {key: _joined([each[key] for each in batches]) for key in batches[0]}
        return rows, _joined(states) if states else None

    @torch.no_grad()
    def _with_advantages(self, steps: list[Step]) -> Batch:
        """One batch's episodes, with the policy's probabilities, the advantages and the value targets."""
        module = self.env_runner.module
        discount = self.config.gamma

        def column(key: str) -> Tensor:
            return torch.from_numpy(np.concatenate([step[key] for step in steps]))

        read = [key for key in (Columns.OBS, STATE, Columns.ACTIONS, Columns.REWARDS, ACTED) if key in steps[0]]
        batch: Batch = module.normalised({key: column(key) for key in read})
        rewards = batch.pop(Columns.REWARDS).numpy().astype(np.float32)
        if module.centralised:
            batch[_STATE_ROW] = torch.arange(len(rewards)) // module.spaces.agents
        batch |= module.for_loss(batch)
        batch[Columns.ACTION_LOGP] = module.log_probabilities(batch[Columns.ACTION_DIST_INPUTS], batch[Columns.ACTIONS])
        values = self._values(batch)
        if module.spaces.raw_units:
            inverse_horizon = max(1 - discount, 1 / len(steps))
            rewards *= min(1.0, _LARGEST_VALUE * inverse_horizon)
        # A truncated episode is bootstrapped with the value of its last state.
        over = [step.get(LEFT, step[ENDED]) for step in steps]
        truncated = [each & ~step[Columns.TERMINATEDS] for each, step in zip(over, steps, strict=True)]
        if any(each.any() for each in truncated):
            rewards[np.concatenate(truncated)] += discount * self._values(self._last_states(steps, truncated))
        ended = [step[ENDED] for step in steps]
        acted = [step[ACTED] for step in steps] if ACTED in steps[0] else None
        advantage = advantages(rewards, values, ended, discount, self.config.lambda_, over, acted)
        batch[Postprocessing.ADVANTAGES] = torch.from_numpy(advantage)
        return batch | {Postprocessing.VALUE_TARGETS: torch.from_numpy(advantage + values)}

    def _last_states(self, steps: list[Step], truncated: list[Bools]) -> Batch:
        module = self.env_runner.module
        pairs = [(step, np.flatnonzero(rows)) for step, rows in zip(steps, truncated, strict=True) if rows.any()]
        last = {Columns.OBS: np.concatenate([step[Columns.NEXT_OBS][rows] for step, rows in pairs])}
        if module.centralised:
            last[STATE] = np.concatenate([step[NEXT_STATE][rows // module.spaces.agents] for step, rows in pairs])
            last[_STATE_ROW] = np.arange(len(last[STATE]))
        normalised: Batch = module.normalised({key: torch.from_numpy(rows) for key, rows in last.items()})
        return normalised

    def _values(self, batch: Batch) -> Floats32:
        module = self.env_runner.module
        states = batch.get(STATE)
        seen = {key: batch[key] for key in (Columns.OBS, _STATE_ROW) if key in batch}
        rows = torch.arange(len(batch[Columns.OBS]))
        # The last bits of a product depend on its size, and the fleet's stored results were made with one.
        in_pieces = module.centralised and module.spaces.raw_units
        pieces = torch.split(rows, max(1, _STATE_NUMBERS_AT_ONCE // module.spaces.state_size)) if in_pieces else [rows]
        return torch.cat([module.compute_values(_rows_with_states(seen, states, each)) for each in pieces]).numpy()

    @torch.no_grad()
    def _kl(self, batch: Batch) -> float:
        """Schulman's estimate of the KL divergence from the old policy to the updated one, on at most 1,000 rows."""
        module = self.env_runner.module
        some = {key: rows[:: 1 + len(rows) // 1000] for key, rows in batch.items()}
        # A user's network may count its batches, as a batch norm does, or draw random numbers.
        module.online.eval()
        outputs = module.for_loss(some)[Columns.ACTION_DIST_INPUTS]
        module.online.train()
        log_ratio = module.log_probabilities(outputs, some[Columns.ACTIONS]) - some[Columns.ACTION_LOGP]
        return float((log_ratio.expm1() - log_ratio).mean())


def _rows_with_states(batch: Batch, states: Tensor | None, rows: Tensor) -> Batch:
    some = {key: values[rows] for key, values in batch.items()}
    if states is not None:
        some[STATE] = states[some.pop(_STATE_ROW)]
    return some


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


def advantages(
    rewards: Floats32,
    values: Floats32,
    ended: list[Bools],
    discount: float,
    decay: float,
    left: list[Bools] | None = None,
    acted: list[Bools] | None = None,
) -> Floats32:
    """Generalised advantage estimates (GAE). The rows of each step follow those of the step before.

    For each step, `ended` marks the rows that have no successor, and `left` the agents that have left. A row whose
    agent has not `acted` takes the value of that agent's next action, so that waiting is not discounted.
    """
    starts = np.cumsum([0, *map(len, ended)])
    found = rewards - values
    values = values.copy()
    for step in reversed(range(len(ended) - 1)):
        staying = np.flatnonzero(~ended[step])
        playing = ~(left or ended)[step][staying]
        going_on = starts[step] + staying[playing]
        following = starts[step + 1] + np.flatnonzero(playing)
        found[going_on] += discount * values[following]
        found[going_on] += discount * decay * found[following]
        if acted is not None:
            idle = ~acted[step][staying]
            for column in (values, found):
                column[starts[step] + staying[idle]] = column[starts[step + 1] + np.flatnonzero(idle)]
    return found


class FastPpoAlgorithm(Algorithm):
    module = PpoModule
    rllib_keys = COMMON_KEYS | {
        "num_epochs",
        "entropy_coeff",
        "vf_loss_coeff",
        "vf_clip_param",
        "clip_param",
        "lambda_",
    }
    unread_training = (*DQN_TRAINING, *REPLAY_TRAINING)
    continuous = True
    mixed = True
    stochastic = True
    diagnostics = ("entropy", "kl", "explained_variance")

    def new_config(self, setup: TrialSetup) -> Any:
        config = PPOConfig(algo_class=FastPpo).learners(learner_class=PpoLearner)
        config.training(use_kl_loss=False, vf_clip_param=math.inf, clip_param=0.2, entropy_coeff=0.0, lambda_=0.95)
        return config.training(num_epochs=_EPOCHS, minibatch_size=setup.training.batch_size)

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        return super().apply_rllib(config, keys, setup) | {"outputs": setup.spaces.actor_outputs}

    def numbers_held(self, setup: TrialSetup, episode_actions: int) -> float:
        spaces = setup.spaces
        training = setup.training
        state_size = spaces.state_size if self.centralised else 0
        rows = min(training.parallel_episodes, training.episodes) * episode_actions
        each = _ROLLOUT_COPIES * (setup.row_size + state_size / spaces.agents) + 2 * max(training.hidden)
        actor = setup.network_numbers(spaces.features, WEIGHT_COPIES)
        return rows * each + actor + setup.network_numbers(spaces.features + state_size, WEIGHT_COPIES)
