"""RLlib's DQN with a lean training step. The loss, the target update and the checkpoints are RLlib's."""

from typing import Any

import torch
from ray.rllib.algorithms.dqn import DQN
from ray.rllib.algorithms.dqn.dqn_learner import QF_LOSS_KEY
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner

from dtmec_ray.learning.lean import FastAlgorithm, Lean
from dtmec_ray.learning.returns import NStepReturns


class LeanLearner(Lean, DQNTorchLearner):
    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib forgets when the target was last copied, which would make a resumed trial differ.
        return {**super().get_state(*args, **kwargs), "target_copied_at": dict(self.last_update_ts_by_mid)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.last_update_ts_by_mid.update(state.get("target_copied_at", {}))


class FastDQN(FastAlgorithm, DQN):
    loss_key = QF_LOSS_KEY

    def learn(self, episodes: int) -> list[float]:
        runner, replay = self.env_runner, self.local_replay_buffer
        settings = runner.module.settings
        stride = settings.steps_per_update or runner.module.shape.turns
        losses, returns = [], NStepReturns(self.config.n_step, self.config.gamma)
        horizon = {"n_step": torch.tensor(float(self.config.n_step))}
        before = runner.env_steps
        for step in runner.play(episodes):
            for transitions in returns.complete(step):
                replay.add(transitions)
            steps = runner.env_steps
            if steps >= settings.learning_starts and len(replay):
                for _ in range(steps // stride - before // stride):
                    losses.append(self.learner.update_on(replay.sample(settings.batch_size) | horizon, steps))
                    replay.learned(self.learner.metrics.td_errors)
            before = steps
        return losses
