"""Episodes as an agent meets them: observations, masks, actions and rewards, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import for_new_episode, guarded
from dtmec_ray.model.instance import Mode
from dtmec_ray.problems.diten.envs.forecast_view import ForecastView
from dtmec_ray.problems.diten.envs.paper_view import PaperView
from dtmec_ray.problems.diten.envs.shape import ActionSet, DitenShape, Observation
from dtmec_ray.problems.diten.envs.twin_view import TwinView
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.instance import LOCAL
from dtmec_ray.problems.training import MAX_OBSERVED, EnvBatch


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
        self.episodes, self._soft_clip_j = episodes, soft_clip_j
        self.shape = DitenShape.of(episodes.layout, observation, action_set, belief)
        self._view: PaperView | TwinView | ForecastView
        if observation == "forecast":
            self._view = ForecastView(episodes, seeds or range(episodes.size))
        else:
            self._view = PaperView(episodes) if observation == "paper" else TwinView(episodes)
        self._total_j = np.zeros(episodes.size)
        self._relays = episodes.layout.columns(Mode.RELAY)
        self._features, self._actions = self.shape.features, self.shape.actions
        self._seen = self._features - self.shape.belief_features

    @property
    def done(self) -> bool:
        return self.episodes.done

    def shaping(self) -> Floats | float:
        """[E] Once observed, and under the forecast observation: what `lookahead` makes of the state."""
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
        if episodes.has_budgets or self.shape.action_set == "paper":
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
        if self.shape.belief:
            slot, user = divmod(self.episodes.task, self.shape.users)
            beliefs = (costs.instance.belief(slot) for costs in self.episodes.costs)
            out[:, self._seen : self._features] = [[m["user"][user], *m["device"], *m["uav"], s] for m, s in beliefs]
        out[:, self._features :] = self.mask()
        return np.minimum(np.maximum(out, -MAX_OBSERVED, out=out), MAX_OBSERVED, out=out)

    def options(self, actions: Ints) -> Ints:
        """The options that `actions` stand for."""
        if isinstance(self._view, ForecastView):
            options: Ints = self._view.candidates[self.episodes.rows, actions]
            return np.where(self._view.mask[self.episodes.rows, actions], options, LOCAL)
        if self.shape.action_set == "paper" and (relays := actions == self._relays.start).any():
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
        cost_j, soft_clip_j = self.episodes.step(options), self._soft_clip_j
        # Logarithmic above the clip: the tail is tamed, and a miss stays worse than any sensible choice.
        excess = np.log(np.maximum(cost_j / soft_clip_j, 1))
        return cost_j, -(np.minimum(cost_j, soft_clip_j) + soft_clip_j * excess)


def agent_controller(
    make_agent: Callable[[DitenShape], Callable[[Floats32], Ints]],
    observation: Observation,
    action_set: ActionSet,
    belief: bool | None = None,
) -> Controller:
    """Drive episodes with a function from a batch of observations to actions."""

    def start(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        env = BatchEnv(episodes, observation, action_set, seeds, belief=belief)
        act = make_agent(env.shape)
        return lambda: env.options(act(env.observe()))

    return start


@dataclass(frozen=True)
class GymAgent:
    """An agent that was trained on `dtmec_ray/Diten-v0` elsewhere, as a policy to score.

    Attributes:
        act: A function from observations [n, size] to n actions.
        observation, actions: The settings of the env that it was trained on.
        reset: For an agent with a state, such as an LSTM. It is called before each episode, and `act` then gets one
            row at a time.

    >>> agent = dtmec_ray.GymAgent(lambda observations: [0] * len(observations))
    >>> dtmec_ray.evaluate(agent, "paper", episodes=1, slots=5)["local_share"].item()
    1.0
    """

    act: Callable[[Floats32], Any]
    observation: Observation = "paper"
    actions: ActionSet = "paper"
    reset: Callable[[], Any] | None = None

    @property
    def controller(self) -> Controller:
        def make_agent(shape: DitenShape) -> Callable[[Floats32], Ints]:
            for_new_episode("GymAgent", self)

            def act(observations: Floats32) -> Ints:
                actions = np.asarray(guarded("GymAgent.act", self.act, observations)).ravel()
                if len(actions) != len(observations) or not np.isin(actions, np.arange(shape.actions)).all():
                    raise InputError(f"the agent must return {len(observations)} actions from 0 to {shape.actions - 1}")
                return actions.astype(np.int64)

            return act

        return agent_controller(make_agent, self.observation, self.actions)
