"""Running statistics that bring an env's raw observations and rewards to a scale of about 1."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dtmec_ray.arrays import Floats32

# The prefixes of their names among a policy's weights.
OBSERVATION_SCALE = "observation_scale."
REWARD_SCALE = "reward_scale."
_CLIP = 10.0  # In standard deviations.
_STEADY_AFTER_ROWS = 1000
_OUTGROWN = 5.0  # A feature is rescaled when its scaled root mean square exceeds this.
_LEAST_VISIBLE_STD = 0.01
_OUTLIER_SHARE = 0.01


class Moments(nn.Module):
    """The mean and the variance of each of `size` numbers, over all rows so far (Chan et al., 1979)."""

    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(size, dtype=torch.float64))

    def add(self, rows: np.ndarray) -> None:
        values = torch.from_numpy(rows[:, : len(self.mean)].astype(np.float64))
        share = len(values) / (self.count + len(values))
        shift = values.mean(dim=0) - self.mean
        self.variance.lerp_(values.var(dim=0, correction=0), share).add_(share * (1 - share) * shift**2)
        self.mean.add_(share * shift)
        self.count.add_(len(values))

    @property
    def std(self) -> Tensor:
        """The standard deviation, never 0. A constant feature gets a thousandth of its size, or 1 if it is 0."""
        std = torch.maximum(self.variance.sqrt(), 1e-3 * self.mean.abs())
        return torch.where(std > 0, std, 1.0)


class ObservationScale(Moments):
    """Standardises the first `size` features of each row, and leaves the mask after them unchanged.

    A `running` scale follows the statistics, so a network's inputs drift as the policy changes. A `steady` scale is
    frozen early, and is updated only for a feature that has grown far beyond it or was constant. It also leaves a
    feature of order 1 unscaled: early episodes may show little of its range, and the rest would be clipped.
    """

    centre: Tensor
    factor: Tensor

    def __init__(self, size: int, kind: str = "running") -> None:
        super().__init__(size)
        self._kind = kind
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("factor", torch.ones(size))

    def add(self, rows: np.ndarray) -> None:
        if self._kind == "none":
            return
        follows = (self.variance == 0) | (self.count < _STEADY_AFTER_ROWS) | (self._kind == "running")
        super().add(rows)
        follows |= torch.hypot(self.std, self.mean - self.centre) * self.factor > _OUTGROWN
        is_near_one = (self.variance.sqrt() >= _LEAST_VISIBLE_STD) & (torch.hypot(self.std, self.mean) <= _OUTGROWN)
        stays_raw = is_near_one & (self._kind == "steady")
        self.centre.copy_(torch.where(follows, torch.where(stays_raw, 0.0, self.mean), self.centre))
        self.factor.copy_(torch.where(follows, torch.where(stays_raw, 1.0, 1 / self.std), self.factor))

    def forward(self, rows: Tensor) -> Tensor:
        size = len(self.centre)
        if self._kind == "none":
            return rows
        standard = ((rows[:, :size] - self.centre) * self.factor).clamp(-_CLIP, _CLIP)
        return standard if rows.shape[1] == size else torch.cat([standard, rows[:, size:]], dim=1)

    def of(self, rows: Floats32) -> Floats32:
        """The same as `forward` in NumPy, which is several times faster on a few rows."""
        if self._kind == "none":
            return rows
        centre = self.centre.numpy()
        scaled = rows.copy()
        standard = (rows[:, : len(centre)] - centre) * self.factor.numpy()
        scaled[:, : len(centre)] = np.minimum(np.maximum(standard, -_CLIP), _CLIP)
        return scaled


class RewardScale(Moments):
    """Scales the rewards. If all episodes have the same length, it also subtracts their mean.

    With varying lengths, subtracting the mean would change the value of ending early, so rewards are only divided by
    their root mean square. The same holds for constant rewards, such as a cost of 1 for each step.
    """

    lengths: Tensor
    shift: Tensor
    factor: Tensor

    def __init__(self, *, may_centre: bool, limit: float | None = None) -> None:
        super().__init__(1)
        self._limit = limit
        self._may_centre = may_centre
        self.register_buffer("lengths", torch.tensor([2**62, 0]))  # The shortest and the longest so far.
        self.register_buffer("shift", torch.zeros(1))
        self.register_buffer("factor", torch.ones(1))

    def add_episodes(self, rewards: np.ndarray, lengths: Sequence[int]) -> None:
        self.add(self._without_outliers(rewards)[:, None])
        shortest, longest = self.lengths.tolist()
        self.lengths.copy_(torch.tensor([min(shortest, *lengths), max(longest, *lengths)]))
        centred = self._may_centre and bool(self.lengths[0] == self.lengths[1]) and bool(self.variance > 0)
        self.shift.copy_(self.mean if centred else torch.zeros(1))
        self.factor.copy_(1 / (self.std if centred else torch.hypot(self.std, self.mean)))

    def forward(self, rewards: Tensor) -> Tensor:
        scaled = (rewards - self.shift) * self.factor
        if self._limit is None:
            return scaled
        within = scaled.clamp(-self._limit, self._limit)
        return within + (scaled - within).abs().log1p().copysign(scaled)

    def _without_outliers(self, rewards: np.ndarray) -> np.ndarray:
        """Clip outliers for the statistics. One huge reward would otherwise scale all others to 0 for good."""
        if self._limit is None:
            return rewards
        sizes = np.sort(np.abs(rewards))[: -math.ceil(_OUTLIER_SHARE * len(rewards))]
        so_far = float(torch.hypot(self.variance.sqrt(), self.mean)) if self.count > 0 else 0.0
        usual = max(so_far, math.sqrt(np.square(sizes).mean()) if len(sizes) else 0.0)
        return rewards.clip(-self._limit * usual, self._limit * usual) if usual else rewards
