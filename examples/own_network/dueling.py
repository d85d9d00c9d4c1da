"""A dueling Q-network. It is given the features alone; the action mask is applied around it."""

from torch import nn


class Dueling(nn.Module):
    def __init__(self, features: int, actions: int):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())
        self.value = nn.Linear(128, 1)
        self.advantage = nn.Linear(128, actions)

    def forward(self, features):
        hidden = self.trunk(features)
        advantage = self.advantage(hidden)
        return self.value(hidden) + advantage - advantage.mean(dim=1, keepdim=True)
