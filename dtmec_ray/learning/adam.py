"""Steps of Adam from given gradients, on torch's own state."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

_ONE = torch.ones(())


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
