"""MATD3 (Ackermann et al., 2019): TD3 whose critics see the observations and the actions of all agents."""

from dtmec_ray.learning.algorithms.td3 import Td3


class Matd3(Td3):
    rllib_keys = Td3.rllib_keys - {"n_step"}
    discrete = True
    centralised = True


ALGORITHM = Matd3()
