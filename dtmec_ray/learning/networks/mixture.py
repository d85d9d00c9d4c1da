"""A Q-network that blends a rule with several forecasts."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor, nn

from dtmec_ray.learning.networks.layers import mlp


class MixtureSpaces(Protocol):
    @property
    def mixture(self) -> tuple[int, int, int]:
        """The layout of an observation: the number of candidates, the features of each, and the context's features."""


class MixtureNetwork(nn.Module):
    """Q(s, a) = x0(a) + w(s) . (1, m, x(a) - m): x0 is what a rule makes of a, and x are forecasts with the mean m.

    Q is linear in costs, so it means the same at any scale of them, and no weight depends on the scenario's sizes.
    `w` starts at zero: untrained, this is the rule.
    """

    def __init__(self, spaces: MixtureSpaces, hidden: Sequence[int]) -> None:
        super().__init__()
        self._candidates, self._features, self._context = spaces.mixture
        self.weigh = mlp([self._context, *hidden, 2 * self._features - 1], start_at_zero=True)

    def forward(self, features: Tensor) -> Tensor:
        end = self._candidates * self._features
        count = self._features - 1
        rule, forecasts = features[:, :end].reshape(-1, self._candidates, 1 + count).split_with_sizes([1, count], dim=2)
        bias, level, contrast = self.weigh(features[:, None, end : end + self._context]).split([1, count, count], dim=2)
        # The mean forecast has its own weights, so it cannot distort the weights that distinguish the actions.
        mean = forecasts.mean(dim=1, keepdim=True)
        q: Tensor = (rule + bias).squeeze(2) + (level * mean + contrast * (forecasts - mean)).sum(dim=2)
        return q
