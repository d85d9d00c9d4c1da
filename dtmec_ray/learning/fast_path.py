"""What the fast algorithms share: a Learner without RLlib's per-update work, and a runner that acts with its module."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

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
from dtmec_ray.learning.compiling.engine import Engine, is_pure
from dtmec_ray.user_code.plugins import Plugin

_ONE = torch.ones(())
Batch = dict[str, Any]
OnBatch = Callable[[Batch], Batch]
TD_ERRORS = "td_errors"  # The only output of a loss that is not a scalar.
# Below this many updates in a trial, importing ONNX Runtime and compiling cost more than they save.
_UPDATES_WORTH_COMPILING = 1200


class _Group(NamedTuple):
    """Parameters that share a learning rate, with their state."""

    rate: float | None  # None for the optimiser's, which may follow a schedule.
    indices: list[int]
    weights: list[Tensor]
    means: list[Tensor]
    squares: list[Tensor]
    steps: list[Tensor]


class AdamSteps:
    """Calls torch's fused Adam directly. The hooks and checks of `optimizer.step()` take longer than the step."""

    def __init__(self, optimizer: torch.optim.Adam, own_rates: Mapping[Tensor, float]) -> None:
        """`own_rates` are for the parameters that do not take the optimiser's learning rate."""
        self._optimizer = optimizer
        self._rates = [own_rates.get(parameter) for parameter in self.parameters]
        self._indices: list[int] = []
        self._groups: list[_Group] = []

    @property
    def parameters(self) -> list[Tensor]:
        parameters: list[Tensor] = self._optimizer.param_groups[0]["params"]
        return parameters

    def step(self, gradients: Mapping[int, Tensor]) -> None:
        """Update the parameters that have these indices."""
        if list(gradients) != self._indices:
            self._indices = list(gradients)
            self._groups = [self._group(rate) for rate in dict.fromkeys(self._rates[index] for index in gradients)]
        settings = self._optimizer.param_groups[0]
        for group in self._groups:
            torch._foreach_add_(group.steps, _ONE, alpha=1)
            torch._fused_adam_(
                group.weights,
                [gradients[index].contiguous() for index in group.indices],
                group.means,
                group.squares,
                [],
                group.steps,
                lr=group.rate or settings["lr"],
                beta1=settings["betas"][0],
                beta2=settings["betas"][1],
                weight_decay=0.0,
                eps=settings["eps"],
                amsgrad=False,
                maximize=False,
            )

    def forget(self) -> None:
        """Drop the cached groups, after the optimiser's state has been replaced."""
        self._indices = []

    def _group(self, rate: float | None) -> _Group:
        indices = [index for index in self._indices if self._rates[index] == rate]
        parameters = [self.parameters[index] for index in indices]
        states = [self._optimizer.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state["step"] = torch.zeros(())
                state["exp_avg"] = torch.zeros_like(parameter)
                state["exp_avg_sq"] = torch.zeros_like(parameter)
        return _Group(
            rate,
            indices,
            weights=[parameter.detach() for parameter in parameters],
            means=[state["exp_avg"] for state in states],
            squares=[state["exp_avg_sq"] for state in states],
            steps=[state["step"] for state in states],
        )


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
    """A mixin for RLlib's Learner. It takes ready tensors, and skips connectors, minibatches and metrics."""

    module: Any
    config: Any
    metrics: Any
    _optimizers: dict[str, AdamSteps]
    engine: Engine
    logged_as: ClassVar[Mapping[str, str]] = {}  # RLlib's name for each diagnostic that its loss logs.
    td_errors: Tensor | None = None  # The TD errors of the last update, if the loss logs them.

    def build(self: Any) -> None:
        self._optimizers = {}
        super().build()  # type: ignore[misc]
        self.metrics = SilentMetrics()
        module = self.module[DEFAULT_MODULE_ID]
        settings = module.settings
        numbers = sum(each.numel() for each in module.parameters()) + 8 * settings.batch_size * sum(settings.hidden)
        self.engine = Engine(may_compile=settings.compile and self.can_be_traced(), numbers=numbers)
        module.engine = self.engine

    def can_be_traced(self) -> bool:
        """Whether the loss depends on tensors alone."""
        module = self.module[DEFAULT_MODULE_ID]
        is_ours = not isinstance(module.model_config["network"], Plugin)
        return is_ours or is_pure(module.online.body, module.spaces.features)

    def configure_optimizers_for_module(self: Any, module_id: str, config: Any = None) -> None:
        rate = config.actor_lr if config.lr is None else config.lr  # SAC has no `lr`.
        self.add_optimizer(module_id, DEFAULT_OPTIMIZER, self.get_parameters(self.module[module_id]), rate)

    def add_optimizer(self: Any, module_id: str, name: str, parameters: list[Tensor], rate: Any) -> None:
        optimizer = torch.optim.Adam([parameter for parameter in parameters if parameter.requires_grad], fused=True)
        critic_rate = getattr(self.config, "critic_lr", None)
        critic_rates = dict.fromkeys(self.module[module_id].critic_parameters(), critic_rate) if critic_rate else {}
        self._optimizers[name] = AdamSteps(optimizer, critic_rates)
        self.register_optimizer(
            module_id=module_id, optimizer_name=name, optimizer=optimizer, params=parameters, lr_or_lr_schedule=rate
        )

    def update_on(self: Any, batch: Batch, env_steps: int, prepared: OnBatch = dict) -> dict[str, float]:
        """One update, and a copy to any target network when one is due. Returns the `loss` and any diagnostics.

        `prepared` turns the batch into the one that the loss reads. It is compiled with the loss.
        """
        learned: dict[str, float] = self.descend(DEFAULT_OPTIMIZER, self.loss_on, batch, prepared)
        self.after_gradient_based_update(timesteps={NUM_ENV_STEPS_SAMPLED_LIFETIME: env_steps})
        return learned

    def loss_on(self: Any, batch: Batch) -> Batch:
        """RLlib's loss under the key `loss`, and any diagnostics."""
        # forward_train would walk every layer to set its mode.
        forward = self.module[DEFAULT_MODULE_ID].for_loss(batch)
        loss = self.compute_loss_for_module(
            module_id=DEFAULT_MODULE_ID, config=self.config, batch=batch, fwd_out=forward
        )
        logged = self.metrics.take()
        learned = {name: logged[key] for name, key in self.logged_as.items()} | {"loss": loss}
        return learned | ({TD_ERRORS: logged[TD_ERROR_KEY]} if TD_ERROR_KEY in logged else {})

    def descend(self, name: str, loss_on: OnBatch, batch: Batch, prepared: OnBatch) -> dict[str, float]:
        """Take one step of the named optimiser. Returns the scalars that `loss_on` gave."""
        optimizer = self._optimizers[name]

        def with_gradients(given: Batch) -> tuple[Batch, dict[int, Tensor]]:
            learned = loss_on(prepared(given))
            found = torch.autograd.grad(learned["loss"], optimizer.parameters, allow_unused=True)
            return learned, {index: gradient for index, gradient in enumerate(found) if gradient is not None}

        learned, gradients = self.engine.run(name, with_gradients, batch)
        if self.config.grad_clip:
            gradients = dict(gradients)  # Clipping may replace entries, so the engine's own dict is copied.
            clip_gradients(gradients, grad_clip=self.config.grad_clip, grad_clip_by=self.config.grad_clip_by)
        optimizer.step(gradients)
        self.td_errors = learned.get(TD_ERRORS)
        return {key: value.item() for key, value in learned.items() if key != TD_ERRORS}

    def set_state(self: Any, state: dict[str, Any]) -> None:
        super().set_state(state)  # type: ignore[misc]
        self.engine.forget()
        for optimizer in self._optimizers.values():
            optimizer.forget()


class FastAlgorithm:
    """A mixin for RLlib's Algorithm. An iteration plays `parallel_episodes`, but stops at a checkpoint."""

    loss_key = "total_loss"
    diagnostics: Mapping[str, float] = {}  # The means over the last iteration.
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
        size = settings.parallel_episodes
        later_checkpoints = [stop for stop in settings.stops if stop > runner.episodes_done]
        if later_checkpoints:
            size = min(size, later_checkpoints[0] - runner.episodes_done)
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

    def is_long(self, updates_per_action: float) -> bool:
        """Whether the trial has enough updates for compiling to pay."""
        runner = self.env_runner
        module = runner.module
        planned = module.settings.episodes * self.config.env_config["scenario"].steps * module.spaces.agents
        return bool(updates_per_action * max(planned, runner.env_steps) >= _UPDATES_WORTH_COMPILING)

    def learn(self, episodes: int) -> list[dict[str, float]]:
        """Play that many episodes and learn from them. Returns each update's `loss` and any diagnostics."""
        raise NotImplementedError
