"""A user's env for a user's own learner, with Gymnasium's or PettingZoo's API whatever its own is."""

from typing import Any

from dtmec_ray.core.learners import AgentSpaces, LearnerEpisodes, Scene
from dtmec_ray.core.measures import Scores
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv
from dtmec_ray.problems.custom.world import EnvWorld


def scene_of(episode: Episode) -> Scene:
    def masks() -> Any:
        if not episode.opened.parallel:
            return episode.spaces.mask_in(episode.rows[0], 0)
        return {name: episode.spaces.mask_in(episode.rows[agent], agent) for agent, name in enumerate(episode.agents)}

    return Scene(episode.opened.env, [] if episode.ended else episode.opened.playing, masks)


class CustomEpisodes(LearnerEpisodes):
    def __init__(self, world: EnvWorld) -> None:
        self._world = world
        self._opened: OpenEnv | None = None  # Under `reuse`, or to show its attributes before the first reset.
        self._episode: Episode | None = None
        self.spaces = AgentSpaces(
            world.spaces.names, list(world.spaces.observation_spaces), list(world.spaces.action_spaces)
        )
        self.runs_on = world.scenario.reuse
        self.must_close_for_scoring = world.opens_once or (world.copies_disturb and not self.runs_on)

    @property
    def ended(self) -> bool:
        return self._episode is None or self._episode.ended

    def reset(self, number: tuple[int, int]) -> tuple[Any, Any]:
        if not self.runs_on:
            self.close()
        episode = self._world.draw("train", *number).start(self._open() if self.runs_on else None)
        self._episode = episode
        if not episode.opened.parallel:
            return episode.observation, episode.infos[ONE_AGENT]
        return episode.observation, {name: episode.infos.get(name, {}) for name in episode.observations}

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        episode = self._episode
        assert episode is not None
        acted = list(episode.opened.playing)
        _, ended = episode.step(action)
        answer = episode.answer
        if not episode.opened.parallel:
            is_over = bool(ended[0])
            is_cut_off = bool(answer.truncated[ONE_AGENT] or (episode.ended and not is_over))
            return episode.observation, answer.rewards[ONE_AGENT], is_over, is_cut_off, answer.infos.get(ONE_AGENT, {})
        terminated = dict(zip(episode.agents, ended.tolist(), strict=True))
        names = [name for name in episode.agents if name in acted or name in answer.observations]
        rewards = {name: answer.rewards.get(name, 0.0) for name in names}
        infos = {name: answer.infos.get(name, {}) for name in names}
        is_cut = {name: episode.ended and not terminated[name] for name in names}
        truncated = {name: bool(answer.truncated.get(name) or is_cut[name]) for name in names}
        return episode.observation, rewards, {name: terminated[name] for name in names}, truncated, infos

    def scene(self) -> Scene:
        return scene_of(self._episode) if self._episode else Scene(self._open().env, [], lambda: None)

    def scores(self) -> Scores:
        assert self._episode is not None
        return self._episode.tally.scores()

    def close(self) -> None:
        for each in (self._episode, self._opened):
            if each:
                each.close()
        self._episode = None
        self._opened = None

    def _open(self) -> OpenEnv:
        world = self._world
        if self._opened is None:
            self._opened = world.maker.open("train", with_torch=world.draws_from_torch, anew=self.runs_on)
        return self._opened
