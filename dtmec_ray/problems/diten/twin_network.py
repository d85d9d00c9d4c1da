"""The Q-network that reads the twin's costs."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dtmec_ray.learning.networks import mlp
from dtmec_ray.problems.diten.envs.spaces import CONTEXT_FEATURES, POINT_FEATURES, DitenSpaces


class TwinNetwork(nn.Module):
    """Q(s, a) = -cost(a) - price . spend(a) + v(the point at which a leaves the UAV) + b(s).

    The cost is the twin's. `v` is shared by all hover points and `price` by all budgets, so no
    weight depends on M, K or Q. Every learned term starts at zero: untrained, this is `myopic`.
    """

    def __init__(self, spaces: DitenSpaces, hidden: Sequence[int]) -> None:
        super().__init__()
        self.spaces = spaces
        self._sections = spaces.twin_sections
        self.point_in = nn.Linear(POINT_FEATURES, hidden[0])
        self.context_in = nn.Linear(CONTEXT_FEATURES, hidden[0], bias=False)
        # One value while the point is free, and one once it is fixed.
        self.value = mlp([*hidden, 2], start_at_zero=True)
        self.baseline = nn.Linear(CONTEXT_FEATURES, 1)
        # b sees no hover point. Otherwise it would absorb the signal from which v learns where to fly.
        nn.init.zeros_(self.baseline.weight)
        nn.init.zeros_(self.baseline.bias)
        self.price = mlp([1, hidden[0], 2], start_at_zero=True)  # For a user's budget, and for a helper's.

    def forward(self, features: Tensor) -> Tensor:
        regret, points, context, state, *budgets = features[:, : sum(self._sections)].split_with_sizes(
            self._sections, dim=1
        )
        devices = self.spaces.devices
        count = self.spaces.points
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
