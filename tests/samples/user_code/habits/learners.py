"""Learners that keep and call what a script would. Each `act` checks that it sees the episode that is played."""

import csv
import threading

import cvxpy as cp
import numpy as np
import plant
from torch.utils.tensorboard import SummaryWriter

UPDATES = 0


class Rollouts:
    """It stops in the middle of episodes, and counts its updates in a global and in its class."""

    calls = 0

    def __init__(self, env):
        self.env = env
        self.weights = np.zeros(2)
        self.observation = self.new_episode()

    def new_episode(self):
        return self.env.reset()[0]

    def train(self):
        global UPDATES
        Rollouts.calls += 1
        for _ in range(3):
            action = np.random.randint(2)
            self.observation, reward, _, ended, _ = self.env.step(action)
            UPDATES += 1
            self.weights[action] += (self.shaped(reward) - self.weights[action]) / (UPDATES + Rollouts.calls)
            if ended:
                self.observation = self.new_episode()
        return {"weights": self.weights.sum()}

    def shaped(self, reward):
        return reward

    def act(self, observation, env):
        return int(self.weights.argmax())


class Keeps(Rollouts):
    def __init__(self, env):
        self.channel = env.unwrapped.channel
        self.gains = self.channel.gains
        self.second = self.gains[1:]
        self.gain = env.unwrapped.gain
        super().__init__(env)

    def new_episode(self):
        observation = super().new_episode()
        self.day = self.env.unwrapped.day
        return observation

    def shaped(self, reward):
        self.act(self.observation, self.env)
        return reward + self.gain(0)

    def act(self, observation, env):
        kept = [self.channel.gains[1], self.gains[1], self.second[0], self.gain(1)]
        assert np.allclose(kept, observation[1])
        assert self.day is env.day
        return int(self.gains.argmax())


class ReadsGlobals(Rollouts):
    def shaped(self, reward):
        return reward / plant.PRICE + plant.NOISE

    def act(self, observation, env):
        assert plant.PRICE == 1
        assert env.look.__func__.__globals__["NOISE"] == plant.NOISE
        return super().act(observation, env)


class Curriculum(Rollouts):
    def new_episode(self):
        if UPDATES == 12:
            self.env.unwrapped.set_load(3.0)
        return self.env.reset(options={"extra": UPDATES / 10})[0]

    def act(self, observation, env):
        assert (env.load, env.extra) == (1, 0)
        return super().act(observation, env)


class Solves(Rollouts):
    def __init__(self, env):
        self.target = cp.Parameter()
        self.choice = cp.Variable()
        self.problem = cp.Problem(cp.Minimize(cp.abs(self.choice - self.target)), [self.choice >= -100])
        self.file = open("log.csv", "a")  # noqa: SIM115
        self.writer = csv.writer(self.file)
        self.board = SummaryWriter("board")
        super().__init__(env)

    def shaped(self, reward):
        self.target.value = reward
        self.problem.solve(solver=cp.CLARABEL)
        self.writer.writerow([reward])
        self.board.add_scalar("reward", reward)
        return round(float(self.choice.value), 4)

    def act(self, observation, env):
        assert abs(self.shaped(float(observation[0])) - observation[0]) < 1e-3
        return super().act(observation, env)


class WithSession(ReadsGlobals):
    def __init__(self, env):
        super().__init__(env)
        self.session = threading.Lock()


class KeepsWithSession(Keeps):
    def __init__(self, env):
        super().__init__(env)
        self.session = threading.Lock()
