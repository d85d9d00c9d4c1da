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
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from dtmec_ray.core.learners import LearnerEpisodes
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import BudgetError, InputError, RunError, warn
from dtmec_ray.learning.own.env_parts import PartFinder, route_name
from dtmec_ray.learning.own.envs import BudgetSpent, CountedEpisodes, env_for, loading_with
from dtmec_ray.learning.own.policies import PICKLE_FILE, LearnerFiles, LearnerMetadata, LiveLearner, SavedLearner
from dtmec_ray.learning.policy_files import METADATA_FILE
from dtmec_ray.user_code.generators import GlobalGenerators, objects_in
from dtmec_ray.user_code.importing import ModuleSet, may_use_torch
from dtmec_ray.user_code.live_classes import MAIN, new_generation
from dtmec_ray.user_code.location import CodeContext, guarded, place_of, takes
from dtmec_ray.user_code.pickling import pickled_whole, unpickled_apart, variables_of
from dtmec_ray.user_code.plugins import Plugin, import_in_order

_MOST_IDLE_CALLS = 100  # Consecutive calls of `train` without an env step. A few may only do updates.
_SAVED_POLICY = "saved_policy"


def parameters_of(plugin: Plugin) -> list[str]:
    """The names that a learner's constructor takes after the env."""
    return _parameters(plugin.load())


def _parameters(kind: type) -> list[str]:
    every = list(inspect.signature(kind).parameters.values())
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
        """The learner, its arguments and its budget. The other training keys reach it through `args`."""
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
    """Trains a user's learner, with a separate import of the user's modules, so evaluation changes no global.

    Those modules are in `sys.modules` while it trains. Exporting a policy restores the others.
    """

    def __init__(self, world: BaseWorld, config: LearnerConfig, training: Training, seed: int) -> None:
        self._world = world
        self._config = config
        self._name = config.learner.reference
        self._modules = ModuleSet([plugin.location for plugin in (*world.plugins, config.learner)])
        self._returned: dict[str, list[float]] = defaultdict(list)
        self._generators = GlobalGenerators(seed, with_torch=may_use_torch(config.learner.location), keeps_normal=True)
        with self._modules:
            new_generation()
            import_in_order(world.plugins)
            config.learner.load()
            self._imported = variables_of(self._own_modules())
            real = config.episodes_for(world, training)
            self._training = CountedEpisodes(real, seed, training.total_episodes)
            self._parts = PartFinder(real.env) if real.is_shown_in_scoring else None
            self._env = env_for(copy.deepcopy(real.spaces), self._training)
            for number, space in enumerate((*self._env._spaces.actions, *self._env._spaces.observations)):
                space.seed(seed + number)
            try:
                self._learner = self._new_learner(seed, training.episodes)
            except BaseException:
                real.close()
                raise
            new_generation()  # Evaluation also gets separate copies of a notebook's classes.

    @property
    def episodes(self) -> int:
        return self._training.episodes

    def advance(self) -> None:
        """Call `train` until it has taken a step."""
        steps = self._training.steps
        for _ in range(_MOST_IDLE_CALLS):
            with self._running():
                self._note(guarded(f"{self._name}.train", self._learner.train))
            if self._training.steps > steps:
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
        return means | {"env_steps": self._training.steps}

    def take_episodes(self) -> list[Scores]:
        scores = list(self._training.scores)
        self._training.scores.clear()
        return scores

    def policy(self, origin: dict[str, Any]) -> LearnerFiles | LiveLearner:
        config = self._config
        training = self._training
        metadata = LearnerMetadata(
            learner=self._name,
            problem=self._world.scenario.problem,
            observation=config.observation,
            actions=config.actions,
            origin={key: value for key, value in origin.items() if key != "training"} | {"args": dict(config.args)},
        )
        with self._modules, CodeContext(config.learner.location):
            acting = self._acting_part()
            parts = self._parts.find(training.real.env, self._learner, training.observation) if self._parts else {}
            try:
                saved = SavedLearner.of(acting, self._env._spaces, self._module_names(), parts)
            except Exception as error:
                self._require_no_kept_part(acting, parts, error)
                saved = None
            kept = [route_name(part.route) for part in saved.parts if part.is_required] if saved else []
            training.real.make_way_for_scoring([*kept, *sorted(training.used)])
        if saved is None:
            return LiveLearner(metadata, acting, self._env, self._modules.modules, config.plugins)
        return LearnerFiles(metadata, pickle.dumps(tuple(saved)), config.plugins)

    def checkpoint(self) -> bytes:
        """One pickle of the learner, its env, and the variables of their modules that may have changed."""
        if not self._training.real.is_resumable:
            return b""
        shared = {id(thing): name for name, thing in self._shared().items()}
        try:
            with self._modules, CodeContext(self._config.learner.location):
                variables = variables_of(self._own_modules())
                for key, value in self._imported.items():
                    if variables.get(key) is value and isinstance(value, str | bytes | int | float | None):
                        variables.pop(key, None)
                state = (self._learner, self._training, self._env._spaces, self._parts, self._generators, _gpu_state())
                return pickled_whole(
                    (variables, state), self._module_names(), outside=lambda thing: shared.get(id(thing)), goes_on=True
                )
        except Exception as error:
            warn(f"{self._name} or its env cannot be pickled ({error}), so a trial that is interrupted starts over")
            return b""

    def restore(self, data: bytes) -> None:
        with self._modules, loading_with(self._env), CodeContext(self._config.learner.location):
            self._training.real.close()
            variables, state = unpickled_apart(data, uuid.uuid4().hex, self._own_modules(), self._shared().__getitem__)
        for (owner, name), value in variables.items():
            setattr(owner, name, value)
        budget = self._training.budget
        self._learner, self._training, self._env._spaces, self._parts, self._generators, gpu_state = state
        self._training.budget = budget
        self._training.steps_beyond = 0
        self._env._training = self._training
        if gpu_state:
            sys.modules["torch"].cuda.set_rng_state_all(gpu_state)

    def close(self) -> None:
        with self._modules:
            self._training.real.close()

    def _new_learner(self, seed: int, episodes: int) -> Any:
        plugin = self._config.learner
        kind = plugin.load()
        self._require_methods(kind)
        given = {"seed": seed, "episodes": episodes}
        keywords = {name: given[name] for name in _parameters(kind) if name in given}
        keywords |= copy.deepcopy(dict(self._config.args))
        with self._running():
            np.random.seed(seed)  # noqa: NPY002 - As a script does; our own generator would start elsewhere.
            random.seed(seed)
            if torch := sys.modules.get("torch"):
                torch.set_num_threads(1)
                torch.cuda.manual_seed_all(seed)
            return guarded(self._name, lambda: kind(self._env, **keywords))

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        self._modules.__enter__()  # They stay in place, since a swap takes longer than a short call of `train`.
        try:
            with self._generators, CodeContext(self._config.learner.location):
                yield
        except BudgetSpent as error:
            raise BudgetError(
                f"{self._name} went on to {self.episodes:,} episodes without returning ({place_of(error)}); "
                "let train play one episode or one rollout, and it is called again until the budget is spent"
            ) from None

    def _acting_part(self) -> Any:
        if not callable(smaller := getattr(self._learner, _SAVED_POLICY, None)):
            return self._learner
        with GlobalGenerators(0, with_torch="torch" in sys.modules):
            acting = guarded(f"{self._name}.{_SAVED_POLICY}", smaller)
        if not callable(getattr(acting, "act", None)):
            raise InputError(f"{self._name}.{_SAVED_POLICY} must return an object with act(observation, env)")
        return acting

    def _require_no_kept_part(self, acting: Any, parts: Mapping[int, Any], error: Exception) -> None:
        """A live learner that keeps an object of its env would see the training env during evaluation."""
        for thing in objects_in(acting, but_not=self._env):
            if id(thing) in parts and parts[id(thing)][0].is_required:
                raise InputError(
                    f"{self._name} keeps {route_name(parts[id(thing)][0].route)}, and cannot be copied ({error}), so "
                    "it would be scored with the object of its training. Read it from the env at each use instead"
                )

    def _own_modules(self) -> dict[str, ModuleType]:
        """The trainer's own import of the user's modules. Call it while they are in `sys.modules`."""
        return {name: sys.modules[name] for name in self._modules.names()}

    def _module_names(self) -> list[str]:
        return [MAIN, *self._modules.names()]

    def _shared(self) -> dict[str, Any]:
        """The objects that a checkpoint omits, since a new trainer has them too, such as the user's source."""
        locations = {plugin.reference: plugin.location for plugin in self._world.plugins}
        return {"world": self._world, "scenario": self._world.scenario} | locations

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


def _gpu_state() -> list[Any]:
    torch = sys.modules.get("torch")
    return list(torch.cuda.get_rng_state_all()) if torch and torch.cuda.is_initialized() else []
