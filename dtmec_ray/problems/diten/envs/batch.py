"""A batch of episodes as an agent sees them: observations, masks, actions and rewards."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32, Ints
from dtmec_ray.core.learning import EnvBatch
from dtmec_ray.core.spaces import MAX_OBSERVED
from dtmec_ray.problems.diten.envs.forecast_view import ForecastView
from dtmec_ray.problems.diten.envs.spaces import ActionSet, DitenSpaces, Observation
from dtmec_ray.problems.diten.envs.twin_view import TwinView
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import LOCAL
from dtmec_ray.problems.offloading.instance import Mode

# A typical task of the `paper` scenario.
_USUAL_BITS = 1e8
_USUAL_CYCLES = 25


class BatchEnv(EnvBatch):
    """The one implementation behind the Gymnasium env, the fast sampler and every learned rollout."""

    def __init__(
        self,
        episodes: Episodes,
        observation: Observation,
        action_set: ActionSet,
        seeds: Sequence[Any] | None = None,
        *,
        belief: bool | None = None,
        soft_clip_j: float = 3.0,
    ) -> None:
        self.episodes = episodes
        self._soft_clip_j = soft_clip_j
        self.spaces = DitenSpaces.of(episodes.layout, observation, action_set, belief)
        self._view: PaperView | TwinView | ForecastView
        if observation == "forecast":
            self._view = ForecastView(episodes, seeds or range(episodes.size))
        else:
            self._view = PaperView(episodes) if observation == "paper" else TwinView(episodes)
        self._total_j = np.zeros(episodes.size)
        self._relays = episodes.layout.columns(Mode.RELAY)
        self._features = self.spaces.features
        self._actions = self.spaces.actions
        self._seen = self._features - self.spaces.belief_features

    @property
    def done(self) -> bool:
        return self.episodes.done

    def shaping(self) -> Floats | float:
        """[E] The value that `lookahead` gives the observed state. It is 0 except under the forecast observation."""
        return self._view.best if isinstance(self._view, ForecastView) and not self.done else 0.0

    def scores(self) -> list[dict[str, float]]:
        both = zip(self._total_j, self.episodes.misses(), strict=True)
        return [{"objective_j": objective_j, "misses": misses} for objective_j, misses in both]

    def mask(self) -> Bools:
        """[E, actions] The allowed actions. Where there is none, action 0 stands for the drop."""
        if isinstance(self._view, ForecastView):
            return self._view.mask
        episodes = self.episodes
        mask = episodes.allowed[:, : self._actions].copy()
        if episodes.has_budgets or self.spaces.action_set == "paper":
            mask[:, -1] = episodes.allowed[:, self._actions - 1 :].any(axis=1)
        if episodes.has_budgets:
            mask[:, LOCAL] |= ~mask.any(axis=1)
        return mask

    def observe(self) -> Floats32:
        """[E, features + actions] The features, then the mask as 0 and 1."""
        out = np.zeros((self.episodes.size, self._features + self._actions), dtype=np.float32)
        if self.episodes.done:
            out[:, self._features + LOCAL] = 1
            return out
        self._view.write(out[:, : self._seen])
        if self.spaces.belief:
            slot, user = divmod(self.episodes.task, self.spaces.users)
            beliefs = (costs.instance.belief(slot) for costs in self.episodes.costs)
            out[:, self._seen : self._features] = [[m["user"][user], *m["device"], *m["uav"], s] for m, s in beliefs]
        out[:, self._features :] = self.mask()
        return np.minimum(np.maximum(out, -MAX_OBSERVED, out=out), MAX_OBSERVED, out=out)

    def options(self, actions: Ints) -> Ints:
        """The options that `actions` stand for."""
        if isinstance(self._view, ForecastView):
            options: Ints = self._view.candidates[self.episodes.rows, actions]
            return np.where(self._view.mask[self.episodes.rows, actions], options, LOCAL)
        if self.spaces.action_set == "paper" and (relays := actions == self._relays.start).any():
            return np.where(relays, self.episodes.cheapest(self._relays), actions)
        return actions

    def step(self, actions: Ints) -> Floats:
        cost_j, rewards = self.play(actions)
        self._total_j += cost_j
        return rewards

    def play(self, actions: Ints) -> tuple[Floats, Floats]:
        """Take `actions`; return each task's true cost, and the reward shaped for learning."""
        options = self.episodes.permitted(self.options(actions))
        if not isinstance(self._view, PaperView):
            reward = self._view.reward(options)
            return self.episodes.step(options), reward
        cost_j = self.episodes.step(options)
        soft_clip_j = self._soft_clip_j
        # A cost above the clip is compressed by a logarithm. A miss is then bounded, but still worse than any good
        # choice.
        excess = np.log(np.maximum(cost_j / soft_clip_j, 1))
        return cost_j, -(np.minimum(cost_j, soft_clip_j) + soft_clip_j * excess)


class PaperView:
    """Users' positions (the present user's first), the task, whose turn it is, and the UAV's position."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        layout = episodes.layout
        fixed_xy = np.concatenate([layout.device_xy, layout.hover_xy])
        centre_xy = (fixed_xy.min(axis=0) + fixed_xy.max(axis=0)) / 2
        scale_m = max(float(np.ptp(fixed_xy, axis=0).max()) / 4, layout.constants.uav_altitude_m / 4, 1.0)
        instances = [costs.instance for costs in episodes.costs]
        self._hover = (layout.hover_xy - centre_xy) / scale_m
        user = (np.stack([i.user_xy for i in instances], axis=1) - centre_xy) / scale_m
        self._users = np.concatenate([user, user], axis=2).reshape(layout.slots, episodes.size, -1)
        # Logarithms keep the inputs moderate whatever the scenario's orders of magnitude.
        task = [
            [i.task_bits / _USUAL_BITS, i.task_cycles_per_bit / _USUAL_CYCLES, i.task_deadline_s / i.turn_s]
            for i in instances
        ]
        self._task = 2 * np.log(task).reshape(episodes.size, 3, -1).transpose(2, 0, 1)

    def write(self, out: Floats32) -> None:
        episodes = self._episodes
        users = self._episodes.layout.users
        slot, user = divmod(episodes.task, users)
        out[:, : 2 * users] = self._users[slot, :, 2 * user : 2 * (user + users)]
        out[:, 2 * users + user] = 1
        out[:, -6:-3] = self._task[episodes.task]
        out[:, -3:-1] = self._hover[episodes.point]
        out[:, -1] = episodes.pinned
