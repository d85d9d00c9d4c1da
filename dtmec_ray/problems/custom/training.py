"""How a user's env is learned."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.config.schema import Section
from dtmec_ray.core.learners import Actor
from dtmec_ray.core.learning import Act, EnvBatch, LearningSetup, TrainingEnvs
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import RawUnitsTraining
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.for_learners import CustomEpisodes
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.own_rules import learner_controller
from dtmec_ray.problems.custom.world import EnvController, EnvInstance, EnvWorld

# For each episode, the numbers of its instance and the pickles of its actions.
Log = list[tuple[tuple[int, ...], list[bytes]]]
# docs/baselines.md explains these.
_ANY = {
    "episodes": 200,
    "checkpoints": 10,
    "hidden": [128, 128],
    "discount": 0.99,
    "normalise": "steady",
    "reward_limit": 100,
}
_OFF_POLICY = _ANY | {"batch_size": 128, "parallel_episodes": 4, "learning_starts": 500}
_DQN = _OFF_POLICY | {
    "epsilon_start": 1.0,
    "epsilon_decay": None,
    "epsilon_end": 0.05,
    "target_every": 100,
    "learning_rate": 5e-4,
}
_ON_POLICY = _ANY | {"episodes": 400, "batch_size": 128, "parallel_episodes": 8, "learning_rate": 3e-4}
_DEFAULTS = {
    **dict.fromkeys(("ddqn", "dqn"), _DQN),
    "ppo": _ON_POLICY,
    "mappo": _ON_POLICY | {"rllib": {"lambda_": 0.95}},
    "sac": _OFF_POLICY | {"random_start": True},
}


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


class EpisodeBatch(EnvBatch):
    """Copies of the env. An episode that has ended is observed once more, and then leaves the batch."""

    def __init__(self, episodes: list[Episode]) -> None:
        self._all = episodes
        self._stepped = episodes
        self._agents = episodes[0].spaces.agents

    @property
    def done(self) -> bool:
        return all(episode.ended for episode in self._stepped)

    def observe(self) -> Floats32:
        return np.concatenate([episode.rows for episode in self._stepped])

    def states(self) -> Floats32:
        """All agents' observations, one after another."""
        features = self._all[0].spaces.features
        return np.array([episode.rows[:, :features].ravel() for episode in self._stepped])

    def step(self, actions: np.ndarray) -> Floats:
        self._stepped = [episode for episode in self._stepped if not episode.ended]
        if self._agents > 1:
            self._acted = self._playing()
        each = actions.reshape(len(self._stepped), self._agents, -1)
        rewards, terminated = zip(*(e.step_rows(own) for e, own in zip(self._stepped, each, strict=True)), strict=True)
        self._terminated: Bools = np.concatenate(terminated)
        return np.concatenate(rewards)

    def endings(self, rows: int) -> tuple[Bools, Bools]:
        return self._terminated, np.repeat([episode.ended for episode in self._stepped], self._agents)

    def presence(self) -> tuple[Bools, Bools] | None:
        return None if self._agents == 1 else (self._acted, self._terminated | ~self._playing())

    def waiting(self) -> Bools | None:
        if not any(each.waiting for each in self._stepped):
            return None
        return np.array([name in each.waiting for each in self._stepped for name in each.agents])

    def _playing(self) -> Bools:
        rows = [not each.ended and name in each.opened.playing for each in self._stepped for name in each.agents]
        return np.array(rows)

    def scores(self) -> list[Scores]:
        for episode in self._all:
            episode.close()
        return [episode.metrics.scores() for episode in self._all]


class CustomEnvs(TrainingEnvs):
    def __init__(self, world: EnvWorld) -> None:
        if world.spaces.unfit:
            raise InputError(f"{world.spaces.unfit}. A learner or a rule of your own may take any spaces")
        self.world = world
        self.spaces = world.spaces
        self.takes_turns = world.takes_turns
        self._episodes = TrainingEpisodes(world)

    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EpisodeBatch]:
        one_at_a_time = self.world.scenario.reuse or self.world.copies_disturb
        groups = [[number] for number in numbers] if one_at_a_time else [list(numbers)]
        for group in groups:
            yield EpisodeBatch([self._episodes.start(number) for number in group])

    def require_fit(self, *, any_size: bool, fast: bool) -> None:
        if self.world.scenario.reuse and self.world.opens_once:
            raise InputError(
                "scenario.reuse keeps the training env open while another is validated, and a second copy of this env "
                "cannot be built; leave reuse out"
            )

    def state(self) -> Any:
        return self._episodes.log or None

    def restore(self, state: Any) -> None:
        self._episodes.replay(state)

    def close(self) -> None:
        self._episodes.close()


class TrainedSpaces(Section):
    """The env's spaces, as a saved policy's metadata records them."""

    spaces: dict[str, Any] | None = None


class CustomLearning(LearningSetup[EnvController]):
    observations = ("own",)
    actions = ("own",)
    training = RawUnitsTraining
    policy_sizes = TrainedSpaces

    def envs(self, env_config: Mapping[str, Any]) -> CustomEnvs:
        return CustomEnvs(env_config["scenario"])

    def controller(self, make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> EnvController:
        networks: dict[Spaces, Act] = {}

        def start(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
            if episode.spaces not in networks:
                networks[episode.spaces] = make_act(episode.spaces)
            return lambda: episode.step_rows(episode.decide(networks[episode.spaces], episode.rows))

        return start

    def learner_episodes(self, env_config: Mapping[str, Any]) -> CustomEpisodes:
        return CustomEpisodes(env_config["scenario"])

    def learner_controller(self, actor: Actor, metadata: Mapping[str, Any]) -> EnvController:
        return learner_controller(actor)

    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        return "ppo"  # It fits every env.

    def training_defaults(self, algorithm: str, network: str) -> dict[str, Any]:
        return _DEFAULTS.get(algorithm.lower(), _OFF_POLICY)
