"""Q-networks in plain torch."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin
from dtmec_ray.learning.policy_files import DUELING
from dtmec_ray.problems.diten.envs.shape import CONTEXT_FEATURES, POINT_FEATURES, Shape
from dtmec_ray.problems.fleet.envs.shape import FleetShape

AnyShape = Shape | FleetShape


class _Mlp(nn.Sequential):
    """Calls its layers as functions: at a small batch, a module call costs as much as its product."""

    def forward(self, values: Tensor) -> Tensor:
        for layer in self:
            values = linear(values, layer.weight, layer.bias) if isinstance(layer, nn.Linear) else values.relu_()
        return values


def mlp(widths: Sequence[int], *, start_at_zero: bool = False) -> nn.Sequential:
    """Linear layers with ReLU between them."""
    layers = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths)]
    if start_at_zero:
        nn.init.zeros_(layers[-1].weight)
        nn.init.zeros_(layers[-1].bias)
    return _Mlp(*[module for layer in layers for module in (layer, nn.ReLU(inplace=True))][:-1])


class DuelingMlp(nn.Module):
    """Q = V + A - mean A (Wang et al., 2016). Each of the two streams has a last hidden layer of its own."""

    def __init__(self, features: int, hidden: Sequence[int], actions: int) -> None:
        super().__init__()
        widths = [features, *hidden]
        self.shared = nn.Sequential(mlp(widths[:-1]), nn.ReLU()) if len(hidden) > 1 else nn.Identity()
        self.value, self.advantage = mlp([*widths[-2:], 1]), mlp([*widths[-2:], actions])

    def forward(self, features: Tensor) -> Tensor:
        shared = self.shared(features)
        advantage = self.advantage(shared)
        q: Tensor = self.value(shared) + advantage - advantage.mean(dim=1, keepdim=True)
        return q


class TwinNetwork(nn.Module):
    """Q(s, a) = -cost(a) - price . spend(a) + v(the point at which a leaves the UAV) + b(s).

    The cost is the twin's. `v` is shared by all hover points and `price` by all budgets, so no
    weight depends on M, K or Q. Every learned term starts at zero: untrained, this is `myopic`.
    """

    def __init__(self, shape: Shape, hidden: Sequence[int]) -> None:
        super().__init__()
        self.shape, self._sections = shape, shape.twin_sections
        self.point_in = nn.Linear(POINT_FEATURES, hidden[0])
        self.context_in = nn.Linear(CONTEXT_FEATURES, hidden[0], bias=False)
        self.value = mlp([*hidden, 2], start_at_zero=True)  # With the point still free, and fixed for the slot.
        self.baseline = nn.Linear(CONTEXT_FEATURES, 1)
        # b sees no point: pooled over points, it would take the credit that teaches v where to fly.
        nn.init.zeros_(self.baseline.weight)
        nn.init.zeros_(self.baseline.bias)
        self.price = mlp([1, hidden[0], 2], start_at_zero=True)  # For a user's budget, and for a helper's.

    def forward(self, features: Tensor) -> Tensor:
        regret, points, context, state, *budgets = features[:, : sum(self._sections)].split_with_sizes(
            self._sections, dim=1
        )
        devices, count = self.shape.devices, self.shape.points
        hidden = (self.point_in(points.reshape(-1, count, POINT_FEATURES)) + self.context_in(context)[:, None]).relu()
        free, fixed = self.value(hidden).unbind(dim=2)
        # After a slot's last turn the point is free again.
        fixed = torch.where(context[:, :1] > 0, fixed, free)
        stay = torch.where(state[:, 1:] > 0, fixed, free).gather(1, state[:, :1].long())
        q: Tensor = torch.cat([stay.expand(-1, 1 + devices), fixed, fixed], dim=1) + self.baseline(context) - regret
        if budgets:
            user_spend, helper_spend, pressure = budgets
            prices = (self.price(4 * pressure[..., None] - 4) * 2).clamp(max=6).expm1() * pressure[..., None]
            helper_price = torch.cat([prices[:, :-1, 1], prices[:, -1:, 1].expand(-1, 2 * count)], dim=1)
            q = q - prices[:, :1, 0] * user_spend - helper_price * helper_spend
        return q


class MixtureNetwork(nn.Module):
    """Q(s, a) = x0(a) + w(s) . (1, m, x(a) - m): x0 is what a rule makes of a, and x are forecasts with the mean m.

    Q is linear in costs, so it means the same at any scale of them, and no weight depends on the scenario's sizes.
    `w` starts at zero: untrained, this is the rule.
    """

    def __init__(self, shape: AnyShape, hidden: Sequence[int]) -> None:
        super().__init__()
        self._candidates, self._features, self._context = shape.mixture
        self.weigh = mlp([self._context, *hidden, 2 * self._features - 1], start_at_zero=True)

    def forward(self, features: Tensor) -> Tensor:
        end, count = self._candidates * self._features, self._features - 1
        rule, forecasts = features[:, :end].reshape(-1, self._candidates, 1 + count).split_with_sizes([1, count], dim=2)
        bias, level, spread = self.weigh(features[:, None, end : end + self._context]).split([1, count, count], dim=2)
        # The state's level has weights of its own, so that it cannot bend those that tell actions apart.
        mean = forecasts.mean(dim=1, keepdim=True)
        q: Tensor = (rule + bias).squeeze(2) + (level * mean + spread * (forecasts - mean)).sum(dim=2)
        return q


class MaskedQ(nn.Module):
    """Splits an observation into features and mask, and gives masked actions a value of minus infinity."""

    def __init__(self, network: str | Plugin, shape: AnyShape, hidden: Sequence[int]) -> None:
        super().__init__()
        self.features = shape.features
        self.body: nn.Module
        if isinstance(network, Plugin):
            self.body = _users_network(network, shape)
        elif network == "mixture":
            self.body = MixtureNetwork(shape, hidden)
        elif network == "twin" and isinstance(shape, Shape):
            self.body = TwinNetwork(shape, hidden)
        elif network == DUELING:
            self.body = DuelingMlp(shape.features, hidden, shape.actions)
        else:
            self.body = mlp([shape.features, *hidden, shape.actions])

    def forward(self, observation: Tensor) -> Tensor:
        return self.unmasked(observation) + self.penalty(observation)

    def unmasked(self, observation: Tensor) -> Tensor:
        q: Tensor = self.body(observation[:, : self.features])
        return q

    def penalty(self, observation: Tensor) -> Tensor:
        """0 for an allowed action and minus infinity for a masked one; adding it is faster than masked_fill."""
        return observation[:, self.features :].reciprocal().neg_().add_(1)


def _users_network(plugin: Plugin, shape: AnyShape) -> nn.Module:
    cls = plugin.load()
    if not issubclass(cls, nn.Module):
        raise InputError(f"{plugin.reference} is not a torch.nn.Module")
    try:
        network: nn.Module = cls(shape.features, shape.actions)
        with torch.no_grad():
            got = tuple(network.eval()(torch.zeros(2, shape.features)).shape)
    except Exception as error:
        raise InputError(f"{plugin.reference}(features, actions) raised {type(error).__name__}: {error}") from error
    if got != (2, shape.actions):
        raise InputError(
            f"{plugin.reference}: forward must return [batch, {shape.actions}], not {list(got)} for a batch of 2"
        )
    return network.train()
