"""A user's trained learner as a policy: a pickle of it, or else the learner itself."""

import contextlib
import copy
import json
import pickle
import re
import uuid
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dtmec_ray.config.schema import Section, check_format, validate
from dtmec_ray.config.text import read_bytes, read_json
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.learners import AgentSpaces, EnvView
from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Problem
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.env_parts import MissingPart, Part, globals_of, part_at, route_name
from dtmec_ray.learning.own.envs import NO_ENV_VIEW, LearnerEnv, as_arrays, env_for, loading_with, showing
from dtmec_ray.learning.policy_files import METADATA_FILE
from dtmec_ray.user_code.location import for_new_episode, guarded
from dtmec_ray.user_code.pickling import methods_for_training, pickled_whole, unpickled_apart
from dtmec_ray.user_code.plugins import Plugin

FORMAT = 2
PICKLE_FILE = "learner.pkl"
_GPU = re.compile(r"cuda(:\d+)?")
_ON_THE_CPU = -1  # Replaces the name of a GPU in a pickle.


class LearnerMetadata(Section):
    """The content of `policy.json` for a user's learner."""

    format: int = FORMAT
    learner: str
    problem: str
    observation: str
    actions: str
    holds: Literal["learner", "actions"] = Field("learner", description="actions: those in the test episodes alone.")
    origin: dict[str, Any] = Field(default={}, description="How it was trained; never read back.")


class SavedLearner(NamedTuple):
    """The content of `learner.pkl`."""

    spaces: AgentSpaces
    learner: bytes
    parts: tuple[Part, ...] = ()  # The env's objects that it keeps. Its pickle refers to them by index.
    spares: bytes = b""  # For each part that is not required, its value in training.

    @classmethod
    def of(
        cls, learner: Any, spaces: AgentSpaces, modules: Collection[str], parts: Mapping[int, tuple[Part, Any]]
    ) -> "SavedLearner":
        kept: dict[int, int] = {}  # The number of each part, by its id.

        def outside(thing: Any) -> Any:
            if id(thing) in parts:
                return kept.setdefault(id(thing), len(kept))
            kind = type(thing)
            if kind is np.ndarray and id(thing.base) in parts and parts[id(thing.base)][0].is_required:
                offset = thing.ctypes.data - thing.base.ctypes.data
                return kept.setdefault(id(thing.base), len(kept)), offset, thing.shape, thing.strides, thing.dtype.str
            return _ON_THE_CPU if kind is str and thing[:4] == "cuda" and _GPU.fullmatch(thing) else None

        pickled = pickled_whole(learner, modules, methods_for_training(learner), outside=outside)
        used = [parts[key] for key in kept]
        spares = pickled_whole([None if part.is_required else value for part, value in used], modules)
        return cls(spaces, pickled, tuple(part for part, _ in used), spares)


class LearnerActor:
    """Shows a learner the evaluated episode, through the env that it holds and the env's global variables."""

    keeps_parts = False

    def __init__(self, reference: str, learner: Any, env: LearnerEnv, spaces: AgentSpaces) -> None:
        self.name = reference.rpartition(":")[2]
        self.spaces = spaces
        self._learner = learner
        self._env = env
        self._globals: dict[str, dict[str, Any]] = {}  # The learner's own globals, by module.
        # The globals that it shares with the evaluated env.
        self._shared: list[tuple[dict[str, Any], dict[str, Any], str]] = []
        self._scored_env: Any = None

    def begin(self, env_view: EnvView | None = None) -> None:
        with self._showing(env_view or NO_ENV_VIEW):
            for_new_episode(self.name, self._learner)

    def act(self, observation: Any, env_view: EnvView) -> Any:
        with self._showing(env_view):
            return self._learner.act(as_arrays(observation, self.spaces), self._env)

    @contextlib.contextmanager
    def _showing(self, env_view: EnvView) -> Iterator[None]:
        if env_view.env is not self._scored_env:
            self._scored_env = env_view.env
            self._shared = [
                (self._globals[module], variables, name)
                for (module, name), variables in globals_of(env_view.env).items()
                if name in self._globals.get(module, ())
            ]
        usual = [own[name] for own, _, name in self._shared]
        for own, variables, name in self._shared:
            own[name] = variables[name]
        try:
            with showing(self._env, env_view, self.spaces):
                yield
        finally:
            for (own, _, name), value in zip(self._shared, usual, strict=True):
                own[name] = value


class CopiedActor(LearnerActor):
    """The actor of a saved learner. It is unpickled again whenever the env's objects that it keeps have changed."""

    def __init__(self, reference: str, saved: SavedLearner) -> None:
        super().__init__(reference, None, env_for(saved.spaces), saved.spaces)
        self.keeps_parts = bool(saved.parts)
        self._saved = saved
        self._parts: list[Any] | None = None
        self._load_for(None)

    def begin(self, env_view: EnvView | None = None) -> None:
        self._load_for(env_view and env_view.env)
        super().begin(env_view)

    def act(self, observation: Any, env_view: EnvView) -> Any:
        if env_view.env is not self._scored_env and self._load_for(
            env_view.env
        ):  # This happens in the user's own loop.
            super().begin(env_view)
        return super().act(observation, env_view)

    def _load_for(self, env: Any) -> bool:
        """Unpickle the learner for this env if necessary. Returns whether it did."""
        saved = self._saved
        found = [None if env is None else part_at(env, part.route) for part in saved.parts]
        if self._parts is not None and all(new is old for new, old in zip(found, self._parts, strict=True)):
            return False
        self._parts = found
        tag = uuid.uuid4().hex
        spares = unpickled_apart(saved.spares, tag) if found else []
        cause = "pass env= to act" if env is None else "the scored env has no such attribute"
        objects = []
        for part, own, spare in zip(saved.parts, found, spares, strict=True):
            if part.is_required:
                objects.append(MissingPart(f"it keeps {route_name(part.route)}; {cause}") if own is None else own)
            else:
                objects.append(own if type(own).__name__ == type(spare).__name__ else spare)

        def outside(name: Any) -> Any:
            if not isinstance(name, tuple):
                return "cpu" if name == _ON_THE_CPU else objects[name]
            number, offset, shape, strides, dtype = name
            whole = objects[number]
            return np.ndarray(shape, dtype, whole, offset, strides) if isinstance(whole, np.ndarray) else whole

        modules: dict[str, ModuleType] = {}
        with loading_with(self._env):
            load = f"loading the {PICKLE_FILE} of {self.name}"
            self._learner = guarded(load, unpickled_apart, saved.learner, tag, modules, outside)
        self._globals = {name: vars(module) for name, module in modules.items()}
        self._scored_env = None
        self._shared = []
        return True


@dataclass(frozen=True)
class LearnerFiles:
    """A `SavedPolicy`. Its pickle has the learner's code too, so it needs none of the user's modules."""

    metadata: LearnerMetadata
    data: bytes
    plugins: list[Plugin] = field(default_factory=list)  # Set in its own study, to track the files that it reads.

    @classmethod
    def of(cls, contents: Mapping[str, bytes], plugin: Plugin) -> "LearnerFiles":
        metadata = validate(LearnerMetadata, json.loads(contents[METADATA_FILE]), Source(METADATA_FILE))
        return cls(metadata, contents[PICKLE_FILE], [plugin])

    @classmethod
    def find(cls, folder: Path, *, trust: bool) -> "LearnerFiles | None":
        """The learner in that folder; None if the folder holds no user's learner."""
        path = folder / METADATA_FILE
        keys = read_json(path) if path.is_file() else None
        if not isinstance(keys, dict) or "learner" not in keys:
            return None
        check_format(keys, FORMAT, str(path))
        metadata = validate(LearnerMetadata, keys, Source(str(path)))
        if metadata.holds == "actions":
            raise InputError(f"{folder} holds only the actions of {metadata.learner}; train it again to save a policy")
        if not trust:
            raise InputError(
                f"{folder} holds a pickle, and loading one can run any code. "
                "If you trust its source, add --trust, or trust=True in Python"
            )
        return cls(metadata, read_bytes(folder / PICKLE_FILE))

    @property
    def identity(self) -> list[Any]:
        return [self.metadata.model_dump(exclude={"origin"}), self.data]

    def actor(self) -> LearnerActor:
        """A new copy of the learner."""
        name = self.metadata.learner
        saved = guarded(f"loading the {PICKLE_FILE} of {name}", lambda: SavedLearner(*pickle.loads(self.data)))
        return CopiedActor(name, saved)

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.learning.learner_controller(self.actor(), dict(self.metadata))

    def contents(self) -> dict[str, bytes]:
        return {PICKLE_FILE: self.data, METADATA_FILE: (self.metadata.model_dump_json(indent=2) + "\n").encode()}


@dataclass(frozen=True)
class LiveLearner:
    """A `SavedPolicy` for a learner that cannot be pickled. The live learner is evaluated, as in its own script."""

    metadata: LearnerMetadata
    learner: Any
    env: LearnerEnv
    modules: Mapping[str, ModuleType]
    plugins: list[Plugin]

    @property
    def identity(self) -> Any:
        raise InputError(f"{self.metadata.learner} cannot be pickled")

    def contents(self) -> dict[str, bytes]:
        return {}

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        actor = LearnerActor(self.metadata.learner, self.learner, self.env, copy.deepcopy(self.env._spaces))
        actor._globals = {name: vars(module) for name, module in self.modules.items()}
        return problem.learning.learner_controller(actor, dict(self.metadata))
