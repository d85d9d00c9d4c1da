"""A user's trained learner as a policy: a pickle of it, or else the learner itself."""

import copy
import json
import pickle
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from dtmec_ray.config.schema import Section, check_format, validate
from dtmec_ray.config.text import read_bytes, read_json
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.learners import Actor, AgentSpaces, Scene
from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Problem
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.envs import LearnerEnv, ScoredPlay, as_arrays, env_for, loading_with, showing
from dtmec_ray.learning.policy_files import FORMAT, METADATA_FILE
from dtmec_ray.user_code.calls import for_new_episode, guarded
from dtmec_ray.user_code.pickling import unpickled_apart
from dtmec_ray.user_code.plugins import Plugin

PICKLE_FILE = "learner.pkl"


class LearnerMetadata(Section):
    """The content of `policy.json` for a user's learner."""

    format: int = FORMAT
    learner: str
    problem: str
    observation: str
    actions: str
    holds: Literal["learner", "actions"] = Field("learner", description="actions: those in the test episodes alone.")
    origin: dict[str, Any] = Field(default={}, description="How it was trained; never read back.")


class LearnerActor:
    """Shows the learner the scored episode through the env that it holds."""

    def __init__(self, reference: str, learner: Any, env: LearnerEnv, spaces: AgentSpaces) -> None:
        self.name = reference.rpartition(":")[2]
        self.spaces = spaces
        self._learner = learner
        self._env = env
        self._play = ScoredPlay(spaces)

    def begin(self) -> None:
        with showing(self._env, self._play):
            for_new_episode(self.name, self._learner)

    def act(self, observation: Any, scene: Scene) -> Any:
        self._play.now = scene
        with showing(self._env, self._play):
            return self._learner.act(as_arrays(observation, self.spaces), self._env)


@dataclass(frozen=True)
class LearnerFiles:
    """A `SavedPolicy`. Its pickle has the learner's code too, so it needs none of the user's modules."""

    metadata: LearnerMetadata
    data: bytes
    plugins: list[Plugin] = field(default_factory=list)  # In its own study, for the files that it reads.

    @classmethod
    def of(cls, contents: Mapping[str, bytes], plugin: Plugin) -> "LearnerFiles":
        metadata = validate(LearnerMetadata, json.loads(contents[METADATA_FILE]), Source(METADATA_FILE))
        return cls(metadata, contents[PICKLE_FILE], [plugin])

    @classmethod
    def find(cls, folder: Path, *, trust: bool) -> "LearnerFiles | None":
        """None if the folder holds no user's learner."""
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

        def load() -> LearnerActor:
            spaces, pickled = pickle.loads(self.data)
            env = env_for(ScoredPlay(spaces))
            with loading_with(env):
                return LearnerActor(name, unpickled_apart(pickled, uuid.uuid4().hex), env, spaces)

        actor: LearnerActor = guarded(f"loading the {PICKLE_FILE} of {name}", load)
        return actor

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.learning.learner_controller(self.actor(), dict(self.metadata))

    def contents(self) -> dict[str, bytes]:
        return {PICKLE_FILE: self.data, METADATA_FILE: (self.metadata.model_dump_json(indent=2) + "\n").encode()}


@dataclass(frozen=True)
class LiveLearner:
    """For a learner that cannot be pickled. It is scored on copies of what can be copied of it."""

    metadata: LearnerMetadata
    learner: Any
    env: LearnerEnv
    spaces: AgentSpaces
    plugins: list[Plugin]
    kept: list[Any]  # The copies whose `__del__` would close what they share with the learner.

    @property
    def identity(self) -> Any:
        raise InputError(f"{self.metadata.learner} cannot be pickled")

    def contents(self) -> dict[str, bytes]:
        return {}

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        actor: Actor = LearnerActor(self.metadata.learner, self._copy(), self.env, copy.deepcopy(self.spaces))
        return problem.learning.learner_controller(actor, dict(self.metadata))

    def _copy(self) -> Any:
        if not hasattr(self.learner, "__dict__"):
            return self.learner
        copied = object.__new__(type(self.learner))
        copies = {id(self.env): self.env, id(self.learner): copied}
        for name, value in vars(self.learner).items():
            attempt = dict(copies)
            try:
                vars(copied)[name] = copy.deepcopy(value, attempt)
                copies = attempt
            except Exception:  # Such as a session, which both then share.
                vars(copied)[name] = value
        if hasattr(copied, "__del__"):
            self.kept.append(copied)
        return copied
