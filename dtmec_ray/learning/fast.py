"""RLlib's DQN with a lean training step. The loss, the target update and the checkpoints are RLlib's."""

from typing import Any

import torch
from ray.rllib.algorithms.dqn import DQN
from ray.rllib.algorithms.dqn.dqn_learner import QF_LOSS_KEY
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.utils.metrics import (
    ENV_RUNNER_RESULTS,
    EPISODE_RETURN_MEAN,
    LEARNER_RESULTS,
    NUM_ENV_STEPS_SAMPLED_LIFETIME,
    TD_ERROR_KEY,
)
from ray.rllib.utils.metrics.metrics_logger import MetricsLogger
from torch import Tensor
from torch.optim.adam import adam

from dtmec_ray.learning.returns import NStepReturns


class _SilentMetrics(MetricsLogger):
    """Logging a dozen statistics costs more than a small update; `FastDQN` logs once a wave."""

    td_errors: Tensor

    def log_value(self, key: Any, value: Any = None, **kwargs: Any) -> None:
        if key == (DEFAULT_MODULE_ID, TD_ERROR_KEY):
            self.td_errors = value

    def log_dict(self, *args: Any, **kwargs: Any) -> None:
        pass


def _step(optimizer: torch.optim.Adam) -> None:
    """`optimizer.step()` without its hooks and profiler scopes, which take longer than the step."""
    group = optimizer.param_groups[0]
    parameters = [p for p in group["params"] if p.grad is not None]
    states = [optimizer.state[p] for p in parameters]
    if not all(states):  # The first step makes the moments.
        optimizer.step()
        return
    means, squares, steps = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step"))
    settings = {key: group[key] for key in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "fused")}
    settings["beta1"], settings["beta2"] = group["betas"]
    with torch.no_grad():
        adam(parameters, [p.grad for p in parameters], means, squares, [], steps, **settings)


class LeanLearner(DQNTorchLearner):
    """Takes ready tensors, so it needs no connectors, minibatch iterator or per-update metrics."""

    def build(self) -> None:
        super().build()
        self.metrics = _SilentMetrics()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        parameters = self.get_parameters(self.module[module_id])
        self._adam = torch.optim.Adam([p for p in parameters if p.requires_grad], fused=True)
        self.register_optimizer(
            module_id=module_id, optimizer=self._adam, params=parameters, lr_or_lr_schedule=config.lr
        )

    def update_on(self, batch: dict[str, Tensor], env_steps: int) -> float:
        """One gradient step, and a copy to the target network when one is due. Returns the loss."""
        # forward_train would walk every layer to set its mode.
        forward = self.module[DEFAULT_MODULE_ID].q_for_loss(batch)
        loss = self.compute_loss_for_module(
            module_id=DEFAULT_MODULE_ID, config=self.config, batch=batch, fwd_out=forward
        )
        if self.config.grad_clip:
            self.postprocess_gradients(self.compute_gradients({DEFAULT_MODULE_ID: loss}))
        else:
            for parameter in self._adam.param_groups[0]["params"]:
                parameter.grad = None
            loss.backward()
        _step(self._adam)
        self.after_gradient_based_update(timesteps={NUM_ENV_STEPS_SAMPLED_LIFETIME: env_steps})
        return float(loss.detach())

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib forgets when the target was last copied, which would make a resumed trial differ.
        return {**super().get_state(*args, **kwargs), "target_copied_at": dict(self.last_update_ts_by_mid)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.last_update_ts_by_mid.update(state.get("target_copied_at", {}))


class FastDQN(DQN):
    """One training iteration is one wave of episodes, which never runs past a checkpoint."""

    def setup(self, config: Any) -> None:
        super().setup(config)
        self.learner: LeanLearner = next(iter(self.learner_group.foreach_learner(lambda learner: learner))).get()
        self.env_runner.module = self.learner.module[DEFAULT_MODULE_ID]

    def training_step(self) -> None:
        runner, replay = self.env_runner, self.local_replay_buffer
        settings = runner.module.settings
        stride = settings.steps_per_update or runner.module.shape.users
        size = min(
            [
                settings.parallel_episodes,
                *(s - runner.episodes_done for s in settings.stops if s > runner.episodes_done),
            ]
        )
        runner.start_wave(size)
        losses, returns = [], NStepReturns(self.config.n_step, self.config.gamma)
        horizon = {"n_step": torch.tensor(float(self.config.n_step))}
        while not runner.wave.episodes.done:
            for transitions in returns.complete(runner.sample()):
                replay.add(transitions)
            steps = runner.env_steps
            if steps >= settings.learning_starts and len(replay):
                for _ in range(steps // stride - (steps - size) // stride):
                    losses.append(self.learner.update_on(replay.sample(settings.batch_size) | horizon, steps))
                    replay.learned(self.learner.metrics.td_errors)
        sampled = size * runner.wave.episodes.layout.tasks
        self.metrics.log_value((ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME), sampled, reduce="lifetime_sum")
        self.metrics.log_value((ENV_RUNNER_RESULTS, EPISODE_RETURN_MEAN), -runner.wave_cost_j.mean(), window=1)
        if losses:
            self.metrics.log_value(
                (LEARNER_RESULTS, DEFAULT_MODULE_ID, QF_LOSS_KEY), sum(losses) / len(losses), window=1
            )
