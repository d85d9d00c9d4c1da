"""examples/own_learner/sb3_ppo.py, with DQN. Epsilon should fall over half of the 1,000 steps."""

from stable_baselines3 import DQN


class Dqn:
    def __init__(self, env, seed):
        self.model = DQN("MlpPolicy", env, exploration_fraction=0.5, buffer_size=1000, seed=seed, device="cpu")

    def train(self):
        self.model.learn(40, reset_num_timesteps=False)
        return {"sb3_epsilon": self.model.exploration_rate}

    def act(self, observation, env):
        return self.model.predict(observation, deterministic=True)[0]
