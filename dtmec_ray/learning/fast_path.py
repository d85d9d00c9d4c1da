"""What the fast algorithms share: a Learner without RLlib's per-update work, and a runner that acts with its module."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.learner.learner import DEFAULT_OPTIMIZER
from ray.rllib.utils.metrics import (
    ENV_RUNNER_RESULTS,
    EPISODE_RETURN_MEAN,
    LEARNER_RESULTS,
    NUM_ENV_STEPS_SAMPLED_LIFETIME,
    TD_ERROR_KEY,
)
from ray.rllib.utils.metrics.metrics_logger import MetricsLogger
from ray.rllib.utils.torch_utils import clip_gradients
from torch import Tensor

from dtmec_ray.core.registry import problem_of
from dtmec_ray.learning.adam import adam_state, adam_step, traceable_adam_step

if TYPE_CHECKING:
    from dtmec_ray.learning.compiling import CompiledStep

Batch = dict[str, Any]
OnBatch = Callable[[Batch], Batch]
TD_ERRORS = "td_errors"  # Of what a step returns, only this is no single number.


class SilentMetrics(MetricsLogger):
    """Logging a dozen statistics costs more than a small update; `FastAlgorithm` logs once a rollout."""

    _logged: Mapping[str, Any] = {}

    def log_value(self, key: Any, value: Any = None, **kwargs: Any) -> None:
        if key == (DEFAULT_MODULE_ID, TD_ERROR_KEY):
            self._logged = {**self._logged, TD_ERROR_KEY: value}

    def log_dict(self, value_dict: Any, **kwargs: Any) -> None:
        self._logged = {**self._logged, **value_dict}

    def take(self) -> Mapping[str, Any]:
        """What a loss has logged since the last call."""
        logged = self._logged
        self._logged = {}
        return logged


class FastLearner:
    """For a Learner: takes ready tensors, so it needs no connectors, minibatch iterator or per-update metrics."""

    module: Any
    config: Any
    metrics: Any
    _optimizers: dict[str, torch.optim.Adam]
    _compiled: dict[OnBatch, "CompiledStep"]
    _rates: dict[str, Tensor]  # By optimiser, as a compiled step reads them.
    logged_as: ClassVar[Mapping[str, str]] = {}  # RLlib's name for each diagnostic that its loss logs.
    rows_vary: ClassVar[bool] = False  # From batch to batch.
    td_errors: Tensor | None = None  # Of the last update, if the loss logs them.

    def build(self: Any) -> None:
        self._optimizers = {}
        super().build()  # type: ignore[misc]
        self.metrics = SilentMetrics()
        self._compiled = {}
        self._rates = {}

    def configure_optimizers_for_module(self: Any, module_id: str, config: Any = None) -> None:
        rate = config.actor_lr if config.lr is None else config.lr  # SAC has no `lr`.
        self.add_optimizer(module_id, DEFAULT_OPTIMIZER, self.get_parameters(self.module[module_id]), rate)

    def add_optimizer(self: Any, module_id: str, name: str, parameters: list[Tensor], rate: Any) -> None:
        optimizer = torch.optim.Adam([parameter for parameter in parameters if parameter.requires_grad], fused=True)
        self._optimizers[name] = optimizer
        self.register_optimizer(
            module_id=module_id, optimizer_name=name, optimizer=optimizer, params=parameters, lr_or_lr_schedule=rate
        )

    def update_on(self: Any, batch: Batch, env_steps: int, prepared: OnBatch = dict) -> dict[str, float]:
        """One update, and a copy to any target network when one is due. Returns the `loss` and any diagnostics.

        `prepared` turns the batch into the one that the loss reads. It is compiled with the update.
        """
        learned: dict[str, float] = self.run(self.step, batch, prepared)
        self.after_gradient_based_update(timesteps={NUM_ENV_STEPS_SAMPLED_LIFETIME: env_steps})
        return learned

    def step(self: Any, batch: Batch) -> Batch:
        """One gradient step on RLlib's loss. It uses tensors alone, so that it can be compiled."""
        # forward_train would walk every layer to set its mode.
        forward = self.module[DEFAULT_MODULE_ID].for_loss(batch)
        loss = self.compute_loss_for_module(
            module_id=DEFAULT_MODULE_ID, config=self.config, batch=batch, fwd_out=forward
        )
        self.descend(DEFAULT_OPTIMIZER, loss)
        logged = self.metrics.take()
        learned = {name: logged[key] for name, key in self.logged_as.items()} | {"loss": loss}
        return learned | ({TD_ERRORS: logged[TD_ERROR_KEY]} if TD_ERROR_KEY in logged else {})

    def descend(self: Any, name: str, loss: Tensor) -> None:
        """One step of the optimiser of that name."""
        optimizer = self._optimizers[name]
        every = optimizer.param_groups[0]["params"]
        found = torch.autograd.grad(loss, every, allow_unused=True)
        by_index = {index: gradient for index, gradient in enumerate(found) if gradient is not None}
        if self.config.grad_clip:
            clip_gradients(by_index, grad_clip=self.config.grad_clip, grad_clip_by=self.config.grad_clip_by)
        parameters = [every[index] for index in by_index]
        if name in self._rates:
            traceable_adam_step(optimizer, parameters, list(by_index.values()), self._rates[name])
        else:
            adam_step(optimizer, parameters, list(by_index.values()))

    def run(self, step: OnBatch, batch: Batch, prepared: OnBatch) -> dict[str, float]:
        """A step as it is or, under `training.compile`, compiled."""
        if not self.module[DEFAULT_MODULE_ID].settings.compile:
            learned = step(prepared(batch))
            self.td_errors = learned.pop(TD_ERRORS, None)
            return {name: value.item() for name, value in learned.items()}
        if step not in self._compiled:
            from dtmec_ray.learning.compiling import CompiledStep

            def whole(given: Batch) -> Batch:
                return step(prepared(given))

            self._compiled[step] = CompiledStep(whole, self._tensors(), batch, rows_vary=self.rows_vary)
        for name, optimizer in self._optimizers.items():
            self._rates[name].numpy()[()] = optimizer.param_groups[0]["lr"]
        numbers, self.td_errors = self._compiled[step](batch)
        return numbers

    def set_state(self: Any, state: dict[str, Any]) -> None:
        super().set_state(state)  # type: ignore[misc]
        self._compiled.clear()  # They hold the optimisers' former tensors.

    def _tensors(self: Any) -> list[Tensor]:
        """All that a step may read or change, apart from its batch."""
        module = self.module[DEFAULT_MODULE_ID]
        tensors = [*module.parameters(), *module.buffers()]
        for name, optimizer in self._optimizers.items():
            tensors.append(self._rates.setdefault(name, torch.zeros((), dtype=torch.float64)))
            for parameter in optimizer.param_groups[0]["params"]:
                state = adam_state(optimizer, parameter)
                tensors += [state[key] for key in sorted(state)]
        return tensors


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
