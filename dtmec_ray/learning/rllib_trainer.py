"""The built-in `Trainer`: it advances an RLlib algorithm, saves and restores it, and exports its policy."""

import contextlib
import io
import math
import pickle
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import ray
import torch
from ray.rllib.algorithms.impala import IMPALAConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS, LEARNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME

from dtmec_ray.core.measures import Scores
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import RunError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.algorithm import TrialSetup, algorithm_for
from dtmec_ray.learning.off_policy import FastOffPolicy
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.learning.runner import RolloutRunner, Step
from dtmec_ray.learning.trial_config import algorithm_config, policy_of

# Rewards are of order 1 to 100, so a loss this large never recovers.
_DIVERGED_LOSS = 1e12
_EXTRA_FILE = "replay_and_random_state.pkl"
_ENVS_FILE = "envs.pkl"
_PIECE_S = 0.25
_WARM_UP_UPDATES = 4  # The first ones compile.
_STOCK_STEPS = 60


@contextlib.contextmanager
def _without_starting_ray() -> Iterator[None]:
    """Wrap every call into an algorithm. It needs no Ray, but RLlib would start one without our network guard.

    RLlib would store its weights for remote runners, ask for this node's address, and create a folder in the home.
    """
    if ray.is_initialized():
        yield
        return
    with (
        tempfile.TemporaryDirectory() as unused,
        mock.patch("ray._private.auto_init_hook.enable_auto_connect", False),
        mock.patch("ray.put"),
        mock.patch("ray.util.get_node_ip_address", return_value="127.0.0.1"),
        mock.patch("ray.tune.trainable.trainable.DEFAULT_STORAGE_PATH", unused),
    ):
        yield


class RllibTrainer:
    """An RLlib algorithm, counted in episodes."""

    def __init__(self, world: BaseWorld, agent: AgentConfig, training: Training, seed: int) -> None:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # Adam's moments for dead units decay into slow denormals.
        self.world = world
        self.agent = agent
        self.training = training
        self.seed = seed
        config = algorithm_config(world, agent, training, seed)
        if isinstance(config, IMPALAConfig) and not ray.is_initialized():
            raise RunError("IMPALA and APPO pass their episodes through Ray, so they cannot train --in-process")
        with _without_starting_ray():
            self.algorithm = config.build_algo()
        # RLlib's seeding turns this on. One CPU thread is deterministic without it, and faster.
        torch.use_deterministic_algorithms(False)
        learner = next(iter(self.algorithm.learner_group.foreach_learner(lambda learner: learner))).get()
        self.module = learner.module[DEFAULT_MODULE_ID]
        self.env_steps = 0
        learning = problem_of(world.scenario).learning
        self._record = algorithm_for(agent, training, learning)
        self._latest: dict[str, float] = {}

    @property
    def episodes(self) -> int:
        if isinstance(runner := self.algorithm.env_runner, RolloutRunner):
            return runner.episodes_done
        return self.env_steps // self.world.steps

    @_without_starting_ray()
    def advance(self) -> dict[str, float]:
        """One RLlib iteration. Returns the loss and epsilon, where the algorithm has them."""
        result = self.algorithm.train()
        self.env_steps = int(result[ENV_RUNNER_RESULTS][NUM_ENV_STEPS_SAMPLED_LIFETIME])
        learned = result.get(LEARNER_RESULTS, {}).get(DEFAULT_MODULE_ID, {})
        loss = learned.get("qf_loss", learned.get("total_loss"))
        metrics = {} if loss is None or math.isnan(loss) else {"loss": float(loss)}
        metrics |= self.module.progress(self.env_steps)
        if metrics.get("loss", 0) > _DIVERGED_LOSS or not all(p.isfinite().all() for p in self.module.parameters()):
            raise RunError(
                f"training diverged after {self.episodes} episodes (loss {loss}); lower training.learning_rate"
            )
        if self.episodes >= self.training.total_episodes:  # If episodes vary in length, this is known only now.
            setup = TrialSetup(self.agent, self.training, self.seed, self.module.spaces)
            self._record.require_update(setup, self.training.total_episodes, self.env_steps)
        self._latest = metrics
        return metrics

    def take_scores(self) -> dict[str, float]:
        """The latest loss, epsilon and diagnostics."""
        found = getattr(self.algorithm, "diagnostics", {})
        diagnostics = {f"train_{name}": found.get(name, math.nan) for name in self._record.diagnostics}
        # RLlib counts each agent's action as a step.
        return self._latest | diagnostics | {"env_steps": self.env_steps // self.module.spaces.agents}

    def take_episodes(self) -> list[Scores]:
        runner = self.algorithm.env_runner
        holders = [runner]
        if not isinstance(runner, RolloutRunner):
            holders = [env.unwrapped for env in runner.env.unwrapped.envs]
        scores = [each for holder in holders for each in holder.scores]
        for holder in holders:
            holder.scores.clear()
        return scores

    def policy(self, origin: dict[str, Any]) -> PolicyFiles:
        """The present weights as a saved policy."""
        return policy_of(self.module, self.world, self.agent, origin)

    @_without_starting_ray()
    def checkpoint(self) -> bytes:
        """A zip of RLlib's checkpoint and what that leaves out: the replay buffer and torch's random state."""
        replay = self.algorithm.local_replay_buffer
        extra = (self.env_steps, None if replay is None else replay.get_state(), torch.get_rng_state())
        data = io.BytesIO()
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(data, "w") as archive:
            self.algorithm.save_to_path(folder)
            for path in sorted(Path(folder).rglob("*")):
                archive.write(path, path.relative_to(folder))
            archive.writestr(_EXTRA_FILE, pickle.dumps(extra, protocol=5))
            runner = self.algorithm.env_runner
            if isinstance(runner, RolloutRunner) and (state := runner.envs.state()):
                archive.writestr(_ENVS_FILE, pickle.dumps(state), zipfile.ZIP_DEFLATED)
        return data.getvalue()

    @_without_starting_ray()
    def restore(self, data: bytes) -> None:
        """Resume from the bytes of `checkpoint`. A damaged archive raises before anything is changed."""
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(data)) as archive:
            archive.extractall(folder)
            self.env_steps, replay_state, random_state = pickle.loads(Path(folder, _EXTRA_FILE).read_bytes())
            self.algorithm.restore_from_path(folder)
            if _ENVS_FILE in archive.namelist():
                self.algorithm.env_runner.envs.restore(pickle.loads(archive.read(_ENVS_FILE)))
        if replay_state is not None:
            self.algorithm.local_replay_buffer.set_state(replay_state)
        torch.set_rng_state(random_state)

    @_without_starting_ray()
    def close(self) -> None:
        self.algorithm.stop()
        torch.set_flush_denormal(False)


@contextlib.contextmanager
def timed_trainer(world: BaseWorld, agent: AgentConfig, training: Training) -> Iterator[tuple[RllibTrainer, float]]:
    """Yield a trainer that has trained briefly, and the estimated core-seconds of its whole training."""
    learning = problem_of(world.scenario).learning
    algorithm = algorithm_for(agent, training, learning)
    spaces = agent.spaces(world)
    actions = training.total_episodes * learning.actions_per_episode(world, spaces)
    first_update = algorithm.first_update(TrialSetup(agent, training, 0, spaces))
    rllib = {key: value for key, value in training.rllib.items() if key != "num_steps_sampled_before_learning_starts"}
    if not algorithm.fast:
        rllib["min_sample_timesteps_per_iteration"] = _STOCK_STEPS
    at_once = training.model_copy(update={"learning_starts": 0, "checkpoints": 1, "continue_to": None, "rllib": rllib})
    with contextlib.closing(RllibTrainer(world, agent, at_once, 0)) as trainer:
        if isinstance(trainer.algorithm, FastOffPolicy):
            episode_s, action_s = _off_policy_s(trainer.algorithm, min(training.parallel_episodes, training.episodes))
            yield trainer, training.total_episodes * episode_s + max(0, actions - first_update) * action_s
        else:
            yield trainer, actions * _iterations_s(trainer)


def _iterations_s(trainer: RllibTrainer) -> float:
    """The time for one action, measured in the last of a few whole iterations."""
    began_s = time.process_time()
    while True:
        before = trainer.env_steps
        started_s = time.process_time()
        trainer.advance()
        now_s = time.process_time()
        if trainer.episodes >= trainer.training.episodes or now_s - began_s > (_PIECE_S if before else 8 * _PIECE_S):
            return (now_s - started_s) / max(1, trainer.env_steps - before)


def _off_policy_s(algorithm: Any, episodes: int) -> tuple[float, float]:
    """The time to begin an episode, and that of an action with its updates. A whole rollout may take a minute."""
    runner = algorithm.env_runner
    runner.start_normalising(episodes)
    stride = runner.module.settings.steps_per_update or runner.module.spaces.turns
    rollouts = runner.rollouts
    marks: list[tuple[float, int]] = []  # The time and the count of actions, after the warm-up.
    beginning_s = []

    def is_enough() -> bool:
        return bool(marks) and marks[-1][0] - marks[0][0] > _PIECE_S and marks[-1][1] - marks[0][1] >= 2 * stride

    def marked(steps: Iterator[Step]) -> Iterator[Step]:
        for step in steps:
            yield step
            if runner.env_steps > _WARM_UP_UPDATES * stride:
                marks.append((time.process_time(), runner.env_steps))
            if is_enough():
                return

    def shortened(count: int) -> Iterator[Iterator[Step]]:
        started_s = time.process_time()
        steps = next(rollouts(count))
        beginning_s.append((time.process_time() - started_s) / count)
        yield marked(steps)

    with mock.patch.object(runner, "rollouts", shortened):
        while not is_enough():
            algorithm.learn(episodes)
    action_s = (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])
    # Where the piece spans several rollouts, their beginnings are in the actions' time.
    return (beginning_s[0] if len(beginning_s) == 1 else 0.0), action_s
