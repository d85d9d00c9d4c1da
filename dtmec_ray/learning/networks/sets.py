"""Networks over sets of neighbours, after Deep Sets (Zaheer et al., 2017). No weight depends on a set's size.

The layers read only distances and features, so they are invariant to rotation. They give each neighbour a weight.
The weighted sum of the directions to the neighbours is the agent's preferred direction.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn

from dtmec_ray.learning.networks.layers import mlp

if TYPE_CHECKING:
    from dtmec_ray.core.spaces import SetLayout


class SetSpaces(Protocol):
    @property
    def sets(self) -> "SetLayout": ...

    @property
    def action_dims(self) -> int: ...


class _Encoder(nn.Module):
    """Maps an observation to a preferred direction `pull` [rows, 2], the moves [rows, moves, 2] and more outputs."""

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
