"""DDPG (Lillicrap et al., 2016): TD3 with one critic, no delay and no noise on the target's action."""

from typing import ClassVar

from dtmec_ray.learning.algorithms.td3 import Td3


class Ddpg(Td3):
    settings: ClassVar = {"twin_q": False, "policy_delay": 1, "target_noise": 0.0}


ALGORITHM = Ddpg()
