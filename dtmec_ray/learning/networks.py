"""Torch modules that problems and algorithms share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

if TYPE_CHECKING:
    from dtmec_ray.core.spaces import SetLayout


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


class SetSpaces(Protocol):
    @property
    def sets(self) -> "SetLayout": ...

    @property
    def action_dims(self) -> int: ...


class _Encoder(nn.Module):
    """Maps an observation to a preferred direction `pull` [rows, 2], the moves [rows, moves, 2] and more outputs.

    It follows Deep Sets (Zaheer et al., 2017), so no weight depends on the number of neighbours. The layers read only
    distances and features, so they are invariant to rotation. They give each neighbour a weight, and `pull` is the
    weighted sum of the directions to the neighbours.
    """

    def __init__(self, layout: "SetLayout", hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        self._layout = layout
        width = hidden[-1]
        self.embed = nn.ModuleList(mlp([features, *hidden]) for _, features in layout.members)
        self.summarise = mlp([layout.own + width * len(layout.members), *hidden])
        # The summary gives a query for each set's members, and a weight for each landmark.
        self._heads = [*[width] * len(layout.members), layout.landmarks, outputs]
        self.heads = nn.Linear(width, sum(self._heads))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        layout = self._layout
        rows = len(features)
        own, moves, landmarks, *flat = features[:, : sum(layout.sizes)].split_with_sizes(layout.sizes, dim=1)
        directions = []
        embeddings = []
        means = []
        for embed, (count, size), members in zip(self.embed, layout.members, flat, strict=True):
            direction, seen = members.reshape(rows, count, 2 + size).split_with_sizes([2, size], dim=2)
            # A member's first feature is its distance. The far ones must count little, for a larger map has many.
            nearness = 1 / (1 + seen[..., :1].square())
            embeddings.append(embed(seen).relu())
            directions.append(nearness * direction)
            means.append((nearness.mT @ embeddings[-1])[:, 0] / (1 + nearness.sum(dim=1)))
        summary = self.summarise(torch.cat([own, *means], dim=1)).relu()
        *queries, by_landmark, outputs = self.heads(summary).split(self._heads, dim=1)
        pull = by_landmark[:, None] @ landmarks.reshape(rows, -1, 2)
        for query, embedding, direction in zip(queries, embeddings, directions, strict=True):
            pull = pull + query[:, None] @ (embedding.mT @ direction)
        return pull[:, 0], moves.reshape(rows, -1, 2), outputs


class SetNetwork(nn.Module):
    """A move's value is its projection on `pull` plus a function of its length. A continuous action is `pull`."""

    def __init__(self, spaces: SetSpaces, hidden: Sequence[int]) -> None:
        super().__init__()
        self._continuous = bool(spaces.action_dims)
        self.encode = _Encoder(spaces.sets, hidden, 3)

    def forward(self, features: Tensor) -> Tensor:
        pull, moves, further = self.encode(features)
        if self._continuous:
            return torch.cat([pull, further[:, :1].expand(-1, 2)], dim=1)
        return _worth(moves, pull, further)


class SetCritic(nn.Module):
    """The value of an observation or, if a velocity follows the features, of the two together."""

    def __init__(self, spaces: SetSpaces, hidden: Sequence[int]) -> None:
        super().__init__()
        self._features = sum(spaces.sets.sizes)
        self.encode = _Encoder(spaces.sets, hidden, 3)

    def forward(self, inputs: Tensor) -> Tensor:
        pull, _, further = self.encode(inputs)
        velocity = inputs[:, None, self._features :]
        value: Tensor = _worth(velocity, pull, further) if velocity.shape[2] else further[:, :1]
        return value


def _worth(steps: Tensor, pull: Tensor, terms: Tensor) -> Tensor:
    """[rows, steps] The value of `steps` [rows, steps, 2]. `terms` [rows, 3] is a polynomial in their length."""
    squared = steps.square().sum(dim=2)
    return (steps @ pull[..., None])[..., 0] + terms[:, :1] + terms[:, 1:2] * squared + terms[:, 2:] * squared.square()
