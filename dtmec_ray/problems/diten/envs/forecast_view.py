"""The forecast observation: a task's few best options, valued under several forecasts like that of `lookahead`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32, Ints
from dtmec_ray.problems.diten.envs.spaces import CONTEXT_FEATURES, FORECASTS, SHORTLIST
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import DROP
from dtmec_ray.problems.diten.planning.rules import RULE, RouteValues
from dtmec_ray.problems.diten.view import begin_slot

_PLANNED_SLOTS = RULE[1]


class ForecastView:
    """Candidate 0 is the best option on the ground. The others are the best UAV options at the best points.

    Values and rewards are relative to a baseline UAV that `lookahead` flies through the same tasks. Costs that no
    action changes cancel, so the scale is the same in every scenario. Under budgets, costs use `lookahead`'s weights.
    """

    def __init__(self, episodes: Episodes, seeds: Sequence[Any]) -> None:
        self._episodes = episodes
        self._task = -1
        self._values = [RouteValues(FORECASTS) for _ in seeds]
        self._rngs = [np.random.default_rng(seed) for seed in seeds]
        self._point = episodes.point.copy()  # This and `_pinned` belong to the baseline UAV.
        self._pinned = episodes.pinned.copy()
        self._typical_j = np.zeros(episodes.size)

    def write(self, out: Floats32) -> None:
        """Write each candidate's value under `lookahead`, and then its difference under each other forecast."""
        episodes = self._episodes
        layout = self._episodes.layout
        if self._task != episodes.task:
            self._task = episodes.task
            self._rank()
        out[:, :-CONTEXT_FEATURES] = self._features.reshape(episodes.size, -1)
        slot, user = divmod(episodes.task, layout.users)
        out[:, -4] = 1 - (user + 1) / layout.users
        out[:, -3] = min((layout.slots - 1 - slot) / _PLANNED_SLOTS, 1)
        out[:, -2] = min(slot / _PLANNED_SLOTS, 1)
        out[:, -1] = self._cost_ratio

    def reward(self, options: Ints) -> Floats:
        """[E] The saving of the `options` that are about to be taken, against the baseline's options."""
        cost_j = self._cost_j[self._episodes.rows, options]
        saved: Floats = np.where(options == DROP, 0.0, self._baseline_j - cost_j) / self._unit_j
        return saved

    def _begin(self, slot: int) -> None:
        for row, (values, rng) in enumerate(zip(self._values, self._rngs, strict=True)):
            values.begin(begin_slot(self._episodes, row, values, rng, "lookahead"))
        self._slot_j, self._flight_j, self._bound_j = (
            np.array([getattr(values, name) for values in self._values]) for name in ("cost_j", "flight_j", "bound_j")
        )
        self._pinned[:] = False
        self._typical_j += (np.median(self._slot_j.min(axis=2), axis=1) - self._typical_j) / (slot + 1)
        flight_j = self._flight_j.mean(axis=(1, 2))
        self._unit_j = np.maximum(self._typical_j + flight_j, 1e-12)
        self._cost_ratio = np.log10(np.clip(flight_j / np.maximum(self._typical_j, 1e-12), 0.1, 100))

    def _options_j(self, point: Ints, pinned: Bools) -> tuple[Floats, Floats]:
        """For this UAV state: each option's cost [E, A], and its cost-to-go under each forecast [E, F, A]."""
        episodes = self._episodes
        rows = self._episodes.rows
        there = episodes.layout.option_point[:-1]
        bound_j = self._bound_j[:, episodes.user]
        flight_j = self._flight_j[rows, point]
        staying_j = np.where(pinned[:, None], bound_j[rows, :, point], (bound_j + flight_j[:, None]).min(axis=2))
        cost_j = self._slot_j[:, episodes.user] + flight_j[:, there] * (there >= 0)
        return cost_j, np.where(there < 0, staying_j[..., None], bound_j[..., there])

    def _rank(self) -> None:
        episodes = self._episodes
        layout = self._episodes.layout
        rows = self._episodes.rows
        if not episodes.user:
            self._begin(episodes.task // layout.users)
        there = layout.option_point[:-1]
        cost_j, after_j = self._options_j(self._point, self._pinned)
        open_ = (there < 0) | ~self._pinned[:, None] | (there == self._point[:, None])
        taken = np.where(open_, cost_j + after_j[:, 0], np.inf).argmin(axis=1)
        self._baseline_j = cost_j[rows, taken]
        baseline_after_j = after_j[rows, :, taken]
        self._point = np.where(there[taken] < 0, self._point, there[taken])
        self._pinned |= there[taken] >= 0

        self._cost_j, after_j = self._options_j(episodes.point, episodes.pinned)
        worth_j = (self._baseline_j[:, None] + baseline_after_j)[..., None] - self._cost_j[:, None] - after_j
        cost_j = np.where(episodes.allowed, self._cost_j, np.inf)
        ground = 1 + layout.devices
        on_board_j, relayed_j = np.split(cost_j[:, ground:], 2, axis=1)
        air = ground + np.arange(layout.points) + layout.points * (relayed_j < on_board_j)
        # Points are ranked by their lowest regret under any forecast. The choice of `lookahead` comes first.
        air_j = np.where(
            np.isfinite(np.minimum(on_board_j, relayed_j))[:, None],
            np.take_along_axis(worth_j, air[:, None], axis=2),
            -1e30,
        )
        regret_j = air_j.max(axis=2, keepdims=True) - air_j
        order = np.lexsort((regret_j[:, 0], regret_j.min(axis=1)))
        best = np.take_along_axis(air, order[:, np.minimum(np.arange(SHORTLIST - 1), layout.points - 1)], axis=1)
        self.candidates: Ints = np.column_stack([cost_j[:, :ground].argmin(axis=1), best])
        self.mask = episodes.allowed[rows[:, None], self.candidates] & (np.arange(SHORTLIST) <= layout.points)
        self.mask[:, 0] |= ~self.mask.any(axis=1)
        features = worth_j[rows[:, None], :, self.candidates] / self._unit_j[:, None, None]
        features[..., 1:] -= features[..., :1]
        self._features: Floats = features * self.mask[..., None]
        self.best: Floats = np.where(self.mask, features[..., 0], -np.inf).max(axis=1)
