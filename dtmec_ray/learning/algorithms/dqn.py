"""DQN (Mnih et al., 2015) on RLlib's loss, with the same record as Double-DQN but for the target."""

from dtmec_ray.learning.algorithms.ddqn import Dqn

ALGORITHM = Dqn(double=False)
