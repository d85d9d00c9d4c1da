"""A step of Adam from given gradients: a quick one, and one that can be compiled. Both keep torch's own state."""

import torch
from torch import Tensor
from torch.optim.adam import adam


def adam_step(optimizer: torch.optim.Adam, parameters: list[Tensor], gradients: list[Tensor]) -> None:
    """`optimizer.step()` without its hooks and profiler scopes, which take longer than the step."""
    group = optimizer.param_groups[0]
    states = [adam_state(optimizer, parameter) for parameter in parameters]
    means, squares, steps = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step"))
    settings = {key: group[key] for key in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "fused")}
    settings["beta1"], settings["beta2"] = group["betas"]
    with torch.no_grad():
        adam(parameters, [gradient.contiguous() for gradient in gradients], means, squares, [], steps, **settings)


@torch.no_grad()
def traceable_adam_step(
    optimizer: torch.optim.Adam, parameters: list[Tensor], gradients: list[Tensor], rate: Tensor
) -> None:
    """The same in operations that a compiler can join. torch's own reads the count of steps as a Python number."""
    group = optimizer.param_groups[0]
    beta1, beta2 = group["betas"]
    states = [adam_state(optimizer, parameter) for parameter in parameters]
    steps = states[0]["step"].double() + 1
    step_size = (rate / (1 - beta1**steps)).float()
    correction = (1 - beta2**steps).sqrt().float()
    for parameter, gradient, state in zip(parameters, gradients, states, strict=True):
        state["step"].add_(1)
        mean = state["exp_avg"].lerp_(gradient, 1 - beta1)
        square = state["exp_avg_sq"].mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        parameter.sub_(step_size * mean / (square.sqrt() / correction + group["eps"]))


def adam_state(optimizer: torch.optim.Adam, parameter: Tensor) -> dict[str, Tensor]:
    """That of one parameter, made here if it has had no step yet."""
    state: dict[str, Tensor] = optimizer.state[parameter]
    if not state:
        state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
    return state
