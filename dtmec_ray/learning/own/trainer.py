"""The `Trainer` for a user's own learner, and its config."""

import contextlib
import copy
import inspect
import math
import pickle
import random
import sys
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from dtmec_ray.core.learners import LearnerEpisodes
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import BudgetError, InputError, RunError, warn
from dtmec_ray.learning.own.envs import env_for, loading_with
from dtmec_ray.learning.own.policies import PICKLE_FILE, LearnerFiles, LearnerMetadata, LiveLearner
from dtmec_ray.learning.own.training_play import BudgetSpent, TrainingPlay
from dtmec_ray.learning.policy_files import METADATA_FILE
from dtmec_ray.user_code.calls import guarded, place_of, takes
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.home import AtHome
from dtmec_ray.user_code.importing import forget_modules, may_use_torch
from dtmec_ray.user_code.pickling import methods_for_training, pickled_whole, unpickled_apart
from dtmec_ray.user_code.plugins import Plugin, import_in_order
from dtmec_ray.user_code.sources import is_installed

_MOST_IDLE_CALLS = 100  # Of `train` in a row without a step. A few may well do nothing but updates.
_SAVED_POLICY = "saved_policy"


def parameters_of(plugin: Plugin) -> list[str]:
    """The names that a learner's constructor takes after the env."""
    every = list(inspect.signature(plugin.load()).parameters.values())
    return [each.name for each in every[1:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]


@dataclass(frozen=True)
class LearnerConfig:
    """A `TrainerConfig`. `args` has the scheme's own, and the training keys that the learner takes."""

    learner: Plugin
    args: Mapping[str, Any]
    observation: str
    actions: str
    allocation: str

    policy_files = (METADATA_FILE, PICKLE_FILE)
    may_overshoot = True

    def identity(self, world: BaseWorld, training: Training) -> list[Any]:
        """The other training keys reach a learner through its `args`."""
        unread = RawUnitsTraining.model_fields.keys() - {"episodes", "checkpoints", "parallel_episodes"}
        keys = training.model_dump(mode="json", exclude=unread, exclude_none=True)
        args = self.learner.without_defaults(self.args)
        return [self.learner.identity, args, self.observation, self.actions, self.allocation, keys]

    @property
    def name(self) -> str:
        return self.learner.reference.rpartition(":")[2]

    @property
    def plugins(self) -> list[Plugin]:
        return [self.learner]

    def episodes_for(self, world: BaseWorld, training: Training) -> LearnerEpisodes:
        learning = problem_of(world.scenario).learning
        keys = {"observation": self.observation, "actions": self.actions, "allocation": self.allocation}
        return learning.learner_episodes({"scenario": world, **keys, **learning.env_keys(training.model_dump())})

    def check(self, world: BaseWorld, training: Training) -> None:
        problem = problem_of(world.scenario)
        with contextlib.closing(self.trainer(world, training, 0)) as trainer:
            trainer.checkpoint()
            problem.try_controller(trainer.policy({}).controller(problem), world.draw("validation", 0))

    def trainer(self, world: BaseWorld, training: Training, seed: int) -> "LearnerTrainer":
        return LearnerTrainer(world, self, training, seed)

    def untrained_policy(self, world: BaseWorld, training: Training) -> LearnerFiles | LiveLearner:
        with contextlib.closing(self.trainer(world, training, 0)) as trainer:
            return trainer.policy({})

    def load_policy(self, contents: Mapping[str, bytes]) -> LearnerFiles:
        return LearnerFiles.of(contents, self.learner)

    def memory_bytes(self, world: BaseWorld, training: Training) -> float:
        return 0.0

    def episode_s(self, world: BaseWorld) -> float:
        return problem_of(world.scenario).episode_s(world, self.observation)


class LearnerTrainer:
    """The learner has global generators of its own, and only copies of it are scored."""

    def __init__(self, world: BaseWorld, config: LearnerConfig, training: Training, seed: int) -> None:
        self._world = world
        self._config = config
        self._name = config.learner.reference
        # Its globals must start as in a new process, whichever trials this one has run.
        forget_modules(config.learner.home)
        import_in_order(world.plugins)
        kind = config.learner.load(anew=config.learner.packed is not None)
        self._require_methods(kind)
        self._play = TrainingPlay(config.episodes_for(world, training), seed, training.total_episodes)
        self._env = env_for(self._play)
        self._generators = GlobalGenerators(seed, with_torch=may_use_torch(config.learner.home), keeps_normal=True)
        self._returned: dict[str, list[float]] = defaultdict(list)
        self._kept: list[Any] = []
        given = {"seed": seed, "episodes": training.episodes}
        keywords = {name: given[name] for name in parameters_of(config.learner) if name in given}
        keywords |= copy.deepcopy(dict(config.args))
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(1)
        with self._running():
            np.random.seed(seed)  # noqa: NPY002 - As a script does; our own generator would start elsewhere.
            random.seed(seed)
            self._learner = guarded(self._name, lambda: kind(self._env, **keywords))

    @property
    def episodes(self) -> int:
        return self._play.progress.episodes

    def advance(self) -> None:
        """Call `train` until it has taken a step."""
        progress = self._play.progress
        steps = progress.steps
        for _ in range(_MOST_IDLE_CALLS):
            with self._running():
                self._note(guarded(f"{self._name}.train", self._learner.train))
            if progress.steps > steps:
                return
        raise RunError(
            f"{self._name}.train played no step in {_MOST_IDLE_CALLS} calls ({self._place_of_train()}); "
            "it must step the env that the constructor was given"
        )

    def take_scores(self) -> dict[str, float]:
        means = {f"train_{key}": float(np.mean(values)) for key, values in self._returned.items()}
        if "train_episodes" in means:
            means["train_episodes (learner)"] = means.pop("train_episodes")
        self._returned.clear()
        return means | {"env_steps": self._play.progress.steps}

    def take_episodes(self) -> list[Scores]:
        scores = list(self._play.progress.scores)
        self._play.progress.scores.clear()
        return scores

    def policy(self, origin: dict[str, Any]) -> LearnerFiles | LiveLearner:
        config = self._config
        metadata = LearnerMetadata(
            learner=self._name,
            problem=self._world.scenario.problem,
            observation=config.observation,
            actions=config.actions,
            origin={key: value for key, value in origin.items() if key != "training"} | {"args": dict(config.args)},
        )
        acting = self._learner
        if callable(smaller := getattr(acting, _SAVED_POLICY, None)):
            with GlobalGenerators(0, with_torch="torch" in sys.modules), AtHome(config.learner.home):
                acting = guarded(f"{self._name}.{_SAVED_POLICY}", smaller)
            if not callable(getattr(acting, "act", None)):
                raise InputError(f"{self._name}.{_SAVED_POLICY} must return an object with act(observation, env)")
        self._play.make_way_for_scoring()
        try:
            data = pickle.dumps((self._play.spaces, self._pickled(acting, methods_for_training(acting))))
        except Exception:
            return LiveLearner(metadata, acting, self._env, self._play.spaces, config.plugins, self._kept)
        return LearnerFiles(metadata, data, config.plugins)

    def checkpoint(self) -> bytes:
        try:
            return self._pickled((self._learner, self._generators, self._play.progress))
        except Exception as error:
            warn(f"{self._name} cannot be pickled ({error}), so a trial of it that is interrupted starts over")
            return b""

    def restore(self, data: bytes) -> None:
        with loading_with(self._env), AtHome(self._config.learner.home):
            self._learner, self._generators, progress = unpickled_apart(data, uuid.uuid4().hex)
        self._play.close()
        self._play.progress = progress

    def close(self) -> None:
        self._play.close()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self._generators, AtHome(self._config.learner.home):
                yield
        except BudgetSpent as error:
            raise BudgetError(
                f"{self._name} went on to {self.episodes:,} episodes without returning ({place_of(error)}); "
                "let train play one episode or one rollout, and it is called again until the budget is spent"
            ) from None

    def _pickled(self, thing: Any, left_out: Collection[FunctionType] = ()) -> bytes:
        """With the learner's modules. Those that it shares with the env stay the env's."""
        home = self._config.learner.home
        envs = {file.module for plugin in self._world.plugins for file in plugin.home.files} - {home.module}
        own = {file.module for file in home.files if home.folder and not is_installed(file.path)}
        return pickled_whole(thing, own - envs, left_out)

    def _note(self, returned: Any) -> None:
        for key, value in returned.items() if isinstance(returned, Mapping) else ():
            try:
                number = math.nan if value is None else float(value.item() if hasattr(value, "item") else value)
            except (TypeError, ValueError, RuntimeError):
                raise InputError(f"{self._name}.train returned {value!r:.40} for '{key}'; expected a number") from None
            if math.isfinite(number):
                self._returned[str(key)].append(number)

    def _require_methods(self, kind: type) -> None:
        for method, arguments in (("train", "self"), ("act", "self, observation, env")):
            function = getattr(kind, method, None)
            if not callable(function) or not takes(function, *arguments.split(", ")):
                raise InputError(f"{self._name} has no method {method}({arguments})")

    def _place_of_train(self) -> str:
        code = getattr(self._learner.train, "__code__", None)
        return f"{code.co_filename}, line {code.co_firstlineno}" if code else "its place is unknown"
