"""A toy problem: at each of a few steps the agent sees a number, and scores a point if it names its sign."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dtmec_ray.config.schema import Count
from dtmec_ray.core.learning import EnvBatch, LearningSetup, TrainingEnvs
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.core.problem import Outcome, Problem
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.world import BaseScenario, BaseWorld, stream


class SignsScenario(BaseScenario):
    problem: Literal["signs"]
    steps: Count = 20


@dataclass
class SignsInstance:
    problem = "signs"
    numbers: np.ndarray


@dataclass(eq=False)
class SignsWorld(BaseWorld):
    scenario: SignsScenario

    @property
    def steps(self):
        return self.scenario.steps

    def draw(self, split, *number):
        return SignsInstance(stream(split, number, 0).normal(size=self.steps))


class SignsSpaces(Spaces):
    features, actions = 1, 2


class SignsBatch(EnvBatch):
    def __init__(self, instances):
        self.numbers = np.array([instance.numbers for instance in instances])
        self.time, self.points = 0, np.zeros(len(instances))

    @property
    def done(self):
        return self.time == self.numbers.shape[1]

    def observe(self):
        observation = np.ones((len(self.numbers), 3), dtype=np.float32)  # The number, and both actions are allowed.
        observation[:, 0] = 0 if self.done else self.numbers[:, self.time]
        return observation

    def step(self, actions):
        rewards = (actions == (self.numbers[:, self.time] > 0)).astype(float)
        self.time, self.points = self.time + 1, self.points + rewards
        return rewards

    def scores(self):
        return [{"points": points} for points in self.points]


class SignsEnvs(TrainingEnvs):
    spaces = SignsSpaces()

    def __init__(self, world):
        self.world = world

    def batches(self, numbers):
        yield SignsBatch([self.world.draw("train", *number) for number in numbers])


class SignsLearning(LearningSetup):
    observations, actions = ("number",), ("sign",)
    defaults: ClassVar = {"mlp": {"hidden": [8], "batch_size": 32, "learning_starts": 0, "learning_rate": 0.02}}

    def envs(self, env_config):
        return SignsEnvs(env_config["scenario"])

    def controller(self, make_act, metadata):
        return make_act(SignsSpaces())

    def base_scheme(self, keys):
        return "ddqn"


class Signs(Problem):
    name, scenario, learning = "signs", SignsScenario, SignsLearning()
    policies: ClassVar = {"plus": lambda observation: np.ones(len(observation), dtype=int)}
    schemes: ClassVar = {
        "plus": ("Always says plus.", {"policy": "plus"}),
        "ddqn": ("Double-DQN.", {"algorithm": "ddqn", "network": "mlp", "observation": "number", "actions": "sign"}),
    }

    def world(self, scenario, folders=()):
        return SignsWorld(scenario)

    def measures(self, scenario):
        points = Measure("points", "points")
        return Measures(points, "A point for each sign.", higher_is_better=True, figures={"points": points})

    def solve(self, cases, controller, allocation, tolerance):
        batch = SignsBatch([case.instance for case in cases])
        while not batch.done:
            batch.step(controller(batch.observe()))
        return map(Outcome, batch.scores())


PROBLEM = Signs()
