"""Double-DQN in plain torch, as a paper's script has it. The script's loop over episodes has become `train`."""

import copy
import random
from collections import deque

import numpy as np
import torch
from torch import nn


class Greedy:
    """Takes the allowed action of highest value."""

    def __init__(self, network):
        self.network = network

    def act(self, observation, env):
        with torch.no_grad():
            values = self.network(torch.as_tensor(observation, dtype=torch.float32))
        allowed = torch.as_tensor(env.action_masks())
        return int(values.masked_fill(~allowed, -torch.inf).argmax())


class DoubleDqn(Greedy):
    def __init__(self, env, episodes, learning_rate=1e-3, discount=0.9, batch_size=64, width=64, target_every=200):
        self.env = env
        self.episodes = episodes
        self.discount = discount
        self.batch_size = batch_size
        self.target_every = target_every
        self.network = nn.Sequential(
            nn.Linear(env.observation_space.shape[0], width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, env.action_space.n),
        )
        self.target = copy.deepcopy(self.network)
        self.optimiser = torch.optim.Adam(self.network.parameters(), lr=learning_rate)
        self.replay = deque(maxlen=20_000)
        self.played = 0
        self.updates = 0

    def train(self):
        """Play one episode, with an update after each step."""
        epsilon = max(0.05, 1 - 2 * self.played / self.episodes)
        observation, _ = self.env.reset()
        losses = []
        ended = False
        while not ended:
            if random.random() < epsilon:
                action = int(np.random.choice(np.flatnonzero(self.env.action_masks())))
            else:
                action = self.act(observation, self.env)
            following, reward, terminated, truncated, _ = self.env.step(action)
            self.replay.append((observation, action, reward, following, self.env.action_masks(), terminated))
            if len(self.replay) >= self.batch_size:
                losses.append(self.update())
            observation = following
            ended = terminated or truncated
        self.played += 1
        return {"epsilon": epsilon, "loss": np.mean(losses) if losses else None}

    def update(self):
        batch = zip(*random.sample(self.replay, self.batch_size), strict=True)
        observations, actions, rewards, following, allowed, terminated = (torch.tensor(np.array(x)) for x in batch)
        with torch.no_grad():
            # The online network chooses the next action, and the target network values it.
            best = self.network(following.float()).masked_fill(~allowed, -torch.inf).argmax(dim=1, keepdim=True)
            later = self.target(following.float()).gather(1, best)[:, 0]
            wanted = rewards.float() + self.discount * later * ~terminated
        values = self.network(observations.float()).gather(1, actions[:, None])[:, 0]
        loss = nn.functional.smooth_l1_loss(values, wanted)
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        self.updates += 1
        if self.updates % self.target_every == 0:
            self.target.load_state_dict(self.network.state_dict())
        return loss.item()

    def saved_policy(self):
        """Optional. Each checkpoint's policy then holds this, and not the replay buffer."""
        return Greedy(self.network)
