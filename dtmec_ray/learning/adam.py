"""Steps of Adam from given gradients, on torch's own state."""

from collections.abc import Mapping

import torch
from torch import Tensor

_ONE = torch.ones(())


class AdamSteps:
    """The hooks and checks of `optimizer.step()` take longer than the step."""

    def __init__(self, optimizer: torch.optim.Adam) -> None:
        self._optimizer = optimizer
        self._indices: list[int] = []

    @property
    def parameters(self) -> list[Tensor]:
        parameters: list[Tensor] = self._optimizer.param_groups[0]["params"]
        return parameters

    def step(self, gradients: Mapping[int, Tensor]) -> None:
        """For the parameters with these indices."""
        if list(gradients) != self._indices:
            self._gather(list(gradients))
        group = self._optimizer.param_groups[0]
        torch._foreach_add_(self._steps, _ONE, alpha=1)
        torch._fused_adam_(
            self._weights,
            [gradient.contiguous() for gradient in gradients.values()],
            self._means,
            self._squares,
            [],
            self._steps,
            lr=group["lr"],
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            weight_decay=0.0,
            eps=group["eps"],
            amsgrad=False,
            maximize=False,
        )

    def forget(self) -> None:
        """After the optimiser's state has been replaced."""
        self._indices = []

    def _gather(self, indices: list[int]) -> None:
        parameters = [self.parameters[index] for index in indices]
        states = [self._optimizer.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state["step"] = torch.zeros(())
                state["exp_avg"] = torch.zeros_like(parameter)
                state["exp_avg_sq"] = torch.zeros_like(parameter)
        self._indices = indices
        self._weights = [parameter.detach() for parameter in parameters]
        self._means = [state["exp_avg"] for state in states]
        self._squares = [state["exp_avg_sq"] for state in states]
        self._steps = [state["step"] for state in states]
