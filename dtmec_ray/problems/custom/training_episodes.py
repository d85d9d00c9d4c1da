"""One trial's training episodes."""

import pickle

from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.world import EnvWorld

# For each episode, the numbers of its instance and the pickles of its actions.
Log = list[tuple[tuple[int, ...], list[bytes]]]


class TrainingEpisodes:
    """Each is on a new env or, under `reuse`, all are on one.

    That env's state may lie in globals or in a simulator, where no pickle reaches. So its actions are logged, and a
    resumed trial plays them again.
    """

    def __init__(self, world: EnvWorld) -> None:
        self._world = world
        self._reused: OpenEnv | None = None
        self._open: list[Episode] = []
        self.log: Log = []

    def start(self, number: tuple[int, ...]) -> Episode:
        world = self._world
        if world.scenario.reuse and self._reused is None:
            self._reused = world.open_to_reuse("train")
        episode = world.draw("train", *number).start(self._reused)
        if self._reused:
            episode.action_log = []
            self.log.append((number, episode.action_log))
        self._open = [*(each for each in self._open if not each.ended), episode]
        return episode

    def replay(self, log: Log) -> None:
        """Bring a new trial's env to where the logged one was."""
        for number, actions in log:
            episode = self.start(number)
            for action in actions:
                episode.step(pickle.loads(action))

    def close(self) -> None:
        for episode in self._open:
            episode.close()
        if self._reused:
            self._reused.close()
            self._reused = None
