"""A plain multi-layer perceptron."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn
from torch.nn.functional import linear


class _Mlp(nn.Sequential):
    """Calls its layers as functions: at a small batch, a module call costs as much as its product."""

    def forward(self, values: Tensor) -> Tensor:
        for layer in self:
            values = linear(values, layer.weight, layer.bias) if isinstance(layer, nn.Linear) else values.relu()
        return values


def mlp(widths: Sequence[int], *, start_at_zero: bool = False) -> nn.Sequential:
    """Linear layers with ReLU between them."""
    layers = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths)]
    if start_at_zero:
        nn.init.zeros_(layers[-1].weight)
        nn.init.zeros_(layers[-1].bias)
    return _Mlp(*[module for layer in layers for module in (layer, nn.ReLU(inplace=True))][:-1])
