"""MADDPG (Lowe et al., 2017): DDPG whose critic sees the observations and the actions of all agents."""

from dtmec_ray.learning.algorithms.ddpg import Ddpg
from dtmec_ray.learning.algorithms.matd3 import Matd3


class Maddpg(Matd3):
    settings = Ddpg.settings


ALGORITHM = Maddpg()
