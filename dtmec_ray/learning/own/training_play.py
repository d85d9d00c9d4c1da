"""A trial's training episodes, as a user's learner plays them: counted, and logged so that a trial can resume."""

import copy
import pickle
from dataclasses import dataclass, field
from typing import Any

from dtmec_ray.core.learners import AgentSpaces, LearnerEpisodes, Scene
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.envs import attribute_owner

# A last rollout may go on beyond the budget. One that does so for this long, and doubles the episodes, never ends.
_MOST_STEPS_BEYOND = 20_000


class BudgetSpent(BaseException):
    """Not an `Exception`, so that a learner's loop does not catch it."""


@dataclass
class Progress:
    """All that a checkpoint keeps of the env."""

    spaces: AgentSpaces  # With their generators, since a learner may draw actions from them.
    resets: int = 0
    episodes: int = 0
    steps: int = 0
    steps_beyond: int = 0
    is_uncounted: bool = False  # Whether the episode under way has taken a step, and has not ended.
    scores: list[dict[str, float]] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)  # That the learner has set.
    # For the episodes on which the env's state depends: their count, and the pickle of each action or attribute.
    log: list[tuple[int, list[bytes]]] = field(default_factory=list)


class TrainingPlay:
    """Whatever seed the learner passes to `reset`, it gets the trial's next training episode."""

    def __init__(self, episodes: LearnerEpisodes, seed: int, budget: int) -> None:
        self._episodes = episodes
        self._seed = seed
        self._budget = budget
        self._is_open = True
        self.progress = Progress(copy.deepcopy(episodes.spaces))
        for number, space in enumerate((*self.spaces.actions, *self.spaces.observations)):
            space.seed(seed + number)

    @property
    def spaces(self) -> AgentSpaces:
        return self.progress.spaces

    def reset(self) -> tuple[Any, Any]:
        progress = self.progress
        self._open()
        if progress.is_uncounted:  # The learner has given this one up.
            self._count_episode()
        if not self._episodes.runs_on:
            progress.log.clear()
        progress.log.append((progress.resets, []))
        answer = self._episodes.reset((self._seed, progress.resets))
        progress.resets += 1
        if not self._episodes.runs_on or progress.resets == 1:
            for name, value in progress.attributes.items():
                self.set(name, value)
        return answer

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        progress = self.progress
        self._open()
        if not progress.log or self._episodes.ended:
            raise InputError("it calls step without an episode under way; call reset first, and after each end")
        progress.log[-1][1].append(pickle.dumps((None, action)))
        answer = self._episodes.step(action)
        progress.steps += 1
        progress.is_uncounted = True
        if progress.episodes >= self._budget:
            progress.steps_beyond += 1
            if progress.steps_beyond > _MOST_STEPS_BEYOND and progress.episodes >= 2 * self._budget:
                raise BudgetSpent
        if self._episodes.ended:
            self._count_episode()
        return answer

    def scene(self) -> Scene:
        self._open()
        return self._episodes.scene()

    def set(self, name: str, value: Any) -> None:
        """It is set again after each reset that brings a new env."""
        setattr(attribute_owner(self.scene().env, name), name, value)
        self.progress.attributes[name] = value
        if self.progress.log:
            self.progress.log[-1][1].append(pickle.dumps((name, value)))

    def make_way_for_scoring(self) -> None:
        if self._episodes.must_close_for_scoring:
            self.close()

    def close(self) -> None:
        """Its next use plays the log again."""
        self._episodes.close()
        self._is_open = False

    def _open(self) -> None:
        if self._is_open:
            return
        self._is_open = True
        for count, entries in self.progress.log:
            self._episodes.reset((self._seed, count))
            for name, value in map(pickle.loads, entries):
                if name is None:
                    self._episodes.step(value)
                else:
                    setattr(attribute_owner(self._episodes.scene().env, name), name, value)

    def _count_episode(self) -> None:
        self.progress.episodes += 1
        self.progress.is_uncounted = False
        self.progress.scores.append(self._episodes.scores())
