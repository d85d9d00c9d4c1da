"""Stable-Baselines3's PPO as a learner. `make setup` installs that package."""

from stable_baselines3 import PPO


class Sb3Ppo:
    def __init__(self, env, seed, learning_rate=3e-4, discount=0.9):
        self.model = PPO("MlpPolicy", env, learning_rate, n_steps=256, gamma=discount, seed=seed, device="cpu")

    def train(self):
        self.model.learn(self.model.n_steps, reset_num_timesteps=False)

    def act(self, observation, env):
        action, _ = self.model.predict(observation, deterministic=True)
        return action
