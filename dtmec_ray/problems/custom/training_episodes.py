"""One trial's training episodes."""

import pickle

from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.world import EnvWorld

# For each episode, the numbers of its instance and the pickles of its actions.
Log = list[tuple[tuple[int, ...], list[bytes]]]


class TrainingEpisodes:
    """One trial's training episodes. Each gets a new env; under `reuse`, all share one.

    A reused env may keep state in globals or in a simulator, which cannot be pickled. So its actions are logged, and a
    resumed trial replays them.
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
        """Replay a log, which brings a new trial's env into the state of the logged env."""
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
