"""A user's env for a user's own learner, with Gymnasium's or PettingZoo's API whatever its own is."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from dtmec_ray.core.learners import AgentSpaces, EnvView, LearnerEpisodes
from dtmec_ray.core.measures import Scores
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv
from dtmec_ray.problems.custom.world import EnvWorld


def env_view_of(episode: Episode) -> EnvView:
    def masks() -> Any:
        if not episode.opened.parallel:
            return episode.mask(0)
        return {name: episode.mask(agent) for agent, name in enumerate(episode.agents)}

    return EnvView(episode.opened.env, [] if episode.ended else episode.opened.playing, masks)


class CustomEpisodes(LearnerEpisodes):
    is_shown_in_scoring = True

    def __init__(self, world: EnvWorld) -> None:
        if world.needs_new_env:
            raise InputError("the env's reset does not start a new episode: the next one ends at its first step")
        self._world = world
        self._opened: OpenEnv | None = None
        self._episode: Episode | None = None
        self._number = (0, 0)
        self._actions: list[Any] = []  # The episode's actions, replayed if the env is closed for an evaluation.
        spaces = world.spaces
        self.spaces = AgentSpaces(spaces.names, list(spaces.observation_spaces), list(spaces.action_spaces))
        # Otherwise its state may be in another program, or in the globals of an installed package.
        is_in_own_modules = any(plugin.location.folder or plugin.packed for plugin in world.plugins)
        self.is_resumable = not world.opens_once and (is_in_own_modules or not world.copies_disturb)

    @property
    def env(self) -> Any:
        return self._open().env

    @property
    def ended(self) -> bool:
        return self._episode is None or self._episode.ended

    def reset(self, number: tuple[int, int], keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        self._episode = None
        self._number = number
        self._actions = []
        episode = self._world.draw("train", *number).start(self._open(), needs_rows=False, reset_keywords=keywords)
        self._episode = episode
        if not episode.opened.parallel:
            return episode.observation, episode.infos[ONE_AGENT]
        return episode.observation, {name: episode.infos.get(name, {}) for name in episode.observations}

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        if self._world.opens_once:
            self._open()
            self._actions.append(copy.deepcopy(action))
        episode = self._episode
        assert episode is not None
        if not episode.opened.parallel:
            episode.play(action)
            answer = episode.answer
            is_over = bool(answer.terminated[ONE_AGENT])
            is_cut_off = bool(answer.truncated[ONE_AGENT] or (episode.ended and not is_over))
            return episode.observation, answer.rewards[ONE_AGENT], is_over, is_cut_off, answer.infos.get(ONE_AGENT, {})
        acted = list(episode.opened.playing)
        _, ended = episode.step(action)
        answer = episode.answer
        terminated = dict(zip(episode.agents, ended.tolist(), strict=True))
        names = [name for name in episode.agents if name in acted or name in answer.observations]
        rewards = {name: answer.rewards.get(name, 0.0) for name in names}
        infos = {name: answer.infos.get(name, {}) for name in names}
        is_cut = {name: episode.ended and not terminated[name] for name in names}
        truncated = {name: bool(answer.truncated.get(name) or is_cut[name]) for name in names}
        return episode.observation, rewards, {name: terminated[name] for name in names}, truncated, infos

    def env_view(self) -> EnvView:
        env = self.env
        return env_view_of(self._episode) if self._episode else EnvView(env, [], lambda: None)

    def scores(self) -> Scores:
        assert self._episode is not None
        return self._episode.metrics.scores()

    def make_way_for_scoring(self, used: Collection[str]) -> None:
        if not self._world.opens_once:
            return
        if used or self._world.scenario.reuse:
            raise InputError(
                f"a second copy of the env cannot be built, so it is closed for each validation. That would lose "
                f"{next(iter(used), 'the state that scenario.reuse keeps')}"
            )
        self.close()

    def close(self) -> None:
        if self._opened:
            self._opened.close()
        self._opened = None

    def _open(self) -> OpenEnv:
        """The open env. If it was closed in the middle of an episode, that episode is replayed."""
        if self._opened is None:
            self._opened = self._world.maker.open("train", with_torch=self._world.draws_from_torch)
            if not self.ended:
                actions = self._actions
                self.reset(self._number, {})
                for action in actions:
                    self.step(action)
        return self._opened
