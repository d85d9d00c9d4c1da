"""Stable-Baselines3's PPO and sb3-contrib's RecurrentPPO as learners. `make setup` installs both packages."""

from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO


def keep_schedules(model, episodes):
    """Let the model's schedules, such as DQN's epsilon, run over all episodes and not over each call of `learn`."""
    monitor = model.get_env().envs[0]

    def update_progress(*steps):
        model._current_progress_remaining = max(0.0, 1 - len(monitor.get_episode_lengths()) / episodes)

    model._update_current_progress_remaining = update_progress


class Sb3Ppo:
    def __init__(self, env, seed, episodes, learning_rate=3e-4, discount=0.9):
        self.model = PPO("MlpPolicy", env, learning_rate, n_steps=256, gamma=discount, seed=seed, device="cpu")
        keep_schedules(self.model, episodes)

    def train(self):
        self.model.learn(self.model.n_steps, reset_num_timesteps=False)

    def act(self, observation, env):
        action, _ = self.model.predict(observation, deterministic=True)
        return action


class Sb3RecurrentPpo(Sb3Ppo):
    """An LSTM remembers the episode so far. `reset` clears that memory before each scored episode."""

    def __init__(self, env, seed, episodes, learning_rate=3e-4, discount=0.9):
        settings = {"n_steps": 256, "gamma": discount, "policy_kwargs": {"lstm_hidden_size": 32}}
        self.model = RecurrentPPO("MlpLstmPolicy", env, learning_rate, seed=seed, device="cpu", **settings)
        keep_schedules(self.model, episodes)

    def reset(self):
        self.memory = None

    def act(self, observation, env):
        action, self.memory = self.model.predict(observation, self.memory, deterministic=True)
        return action
