"""What the fast off-policy algorithms share: the loop of acting, storing and updating, and their Learner."""

from typing import Any

import torch

from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import PLACE
from dtmec_ray.learning.lean import FastAlgorithm, Lean
from dtmec_ray.learning.returns import NStepReturns


class LeanWithTarget(Lean):
    """For a Learner with a target network."""

    last_update_ts_by_mid: dict[str, int]

    def get_state(self: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib forgets when the target was last copied, which would make a resumed trial differ.
        state = super().get_state(*args, **kwargs)  # type: ignore[misc]
        return {**state, "target_copied_at": dict(self.last_update_ts_by_mid)}

    def set_state(self: Any, state: dict[str, Any]) -> None:
        super().set_state(state)  # type: ignore[misc]
        self.last_update_ts_by_mid.update(state.get("target_copied_at", {}))


class FastOffPolicy(FastAlgorithm):
    """For an RLlib Algorithm with a replay buffer."""

    local_replay_buffer: Any

    def learn(self, episodes: int) -> list[float]:
        runner, replay, config = self.env_runner, self.local_replay_buffer, self.config
        settings, shape = runner.module.settings, runner.module.shape
        stride = settings.steps_per_update or shape.turns
        # RLlib times its target copies by env steps, which stand still during the updates that follow one step.
        by_update = settings.copies_within_a_step(stride, shape.agents)
        losses, returns = [], NStepReturns(config.n_step, config.gamma)
        horizon = {"n_step": torch.tensor(float(config.n_step))}
        before = runner.env_steps
        for step in (step for rollout in runner.rollouts(episodes) for step in rollout):
            for transitions in returns.complete(step):
                replay.add(transitions)
            steps = runner.env_steps
            if steps >= settings.learning_starts and len(replay):
                for update in range(before // stride + 1, steps // stride + 1):
                    batch = runner.module.normalised(replay.sample(settings.batch_size)) | horizon
                    losses.append(self.learner.update_on(batch, update * stride if by_update else steps))
                    replay.learned(self.learner.metrics.td_errors)
            before = steps
        return losses


def require_n_step(config: Any) -> None:
    if type(config.n_step) is not int or config.n_step < 1:
        raise InputError(f"{PLACE}n_step: expected a whole number of 1 or above, not {config.n_step!r:.40}")
