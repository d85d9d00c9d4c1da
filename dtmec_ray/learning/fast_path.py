"""What the fast algorithms share: a Learner without RLlib's per-update work, and a runner that acts with its module."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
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

from dtmec_ray.core.registry import problem_of


class SilentMetrics(MetricsLogger):
    """Logging a dozen statistics costs more than a small update; `FastAlgorithm` logs once a rollout."""

    td_errors: Tensor = torch.empty(0)  # Of the last update, if the loss logs them.
    latest: Mapping[str, Any] = {}  # What the last loss logged.

    def log_value(self, key: Any, value: Any = None, **kwargs: Any) -> None:
        if key == (DEFAULT_MODULE_ID, TD_ERROR_KEY):
            self.td_errors = value

    def log_dict(self, value_dict: Any, **kwargs: Any) -> None:
        self.latest = value_dict


def adam_step(optimizer: torch.optim.Adam) -> None:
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


class LearnerWithoutConnectors:
    """For a Learner: takes ready tensors, so it needs no connectors, minibatch iterator or per-update metrics."""

    module: Any
    config: Any
    logged_as: ClassVar[Mapping[str, str]] = {}  # RLlib's name for each diagnostic that its loss logs.

    def build(self: Any) -> None:
        super().build()  # type: ignore[misc]
        self.metrics = SilentMetrics()

    def configure_optimizers_for_module(self: Any, module_id: str, config: Any = None) -> None:
        parameters = self.get_parameters(self.module[module_id])
        self._adam = torch.optim.Adam([p for p in parameters if p.requires_grad], fused=True)
        rate = config.actor_lr if config.lr is None else config.lr  # SAC has no `lr`.
        self.register_optimizer(module_id=module_id, optimizer=self._adam, params=parameters, lr_or_lr_schedule=rate)

    def update_on(self: Any, batch: dict[str, Tensor], env_steps: int) -> dict[str, float]:
        """One gradient step on RLlib's loss, and a copy to any target network when one is due.

        Returns the `loss` and any diagnostics.
        """
        # forward_train would walk every layer to set its mode.
        forward = self.module[DEFAULT_MODULE_ID].for_loss(batch)
        loss = self.compute_loss_for_module(
            module_id=DEFAULT_MODULE_ID, config=self.config, batch=batch, fwd_out=forward
        )
        if self.config.grad_clip:
            self.postprocess_gradients(self.compute_gradients({DEFAULT_MODULE_ID: loss}))
        else:
            for parameter in self._adam.param_groups[0]["params"]:
                parameter.grad = None
            loss.backward()
        adam_step(self._adam)
        self.after_gradient_based_update(timesteps={NUM_ENV_STEPS_SAMPLED_LIFETIME: env_steps})
        logged = {name: self.metrics.latest[key] for name, key in self.logged_as.items()}
        return {name: value.item() for name, value in (logged | {"loss": loss}).items()}


class FastAlgorithm:
    """For an Algorithm: one training iteration plays `parallel_episodes`, and never runs past a checkpoint."""

    loss_key = "total_loss"
    diagnostics: Mapping[str, float] = {}  # Their means over the last iteration.
    env_runner: Any
    learner: Any
    config: Any

    def setup(self: Any, config: Any) -> None:
        super().setup(config)  # type: ignore[misc]
        self.learner = next(iter(self.learner_group.foreach_learner(lambda learner: learner))).get()
        self.env_runner.module = self.learner.module[DEFAULT_MODULE_ID]

    def training_step(self: Any) -> None:
        runner = self.env_runner
        settings = runner.module.settings
        steps = runner.env_steps
        to_stops = (stop - runner.episodes_done for stop in settings.stops if stop > runner.episodes_done)
        size = min([settings.parallel_episodes, *to_stops])
        runner.start_normalising(size)
        learned = self.learn(size)
        runner.update_normalisers()
        sampled = runner.env_steps - steps
        self.metrics.log_value((ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME), sampled, reduce="lifetime_sum")
        scenario = self.config.env_config["scenario"].scenario
        measures = problem_of(scenario).measures(scenario)
        mean = np.mean([scores[measures.main.column] for scores in runner.scores[-size:]])
        self.metrics.log_value((ENV_RUNNER_RESULTS, EPISODE_RETURN_MEAN), -measures.sign * mean, window=1)
        names = dict.fromkeys(name for each in learned for name in each)
        self.diagnostics = {name: float(np.mean([each[name] for each in learned if name in each])) for name in names}
        if (loss := self.diagnostics.pop("loss", None)) is not None:
            self.metrics.log_value((LEARNER_RESULTS, DEFAULT_MODULE_ID, self.loss_key), loss, window=1)

    def learn(self, episodes: int) -> list[dict[str, float]]:
        """Play that many episodes and learn from them. Returns each update's `loss` and any diagnostics."""
        raise NotImplementedError
