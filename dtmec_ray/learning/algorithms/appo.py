"""RLlib's stock APPO, with our masked actor and critic."""

from typing import Any

from ray.rllib.algorithms.appo import APPOConfig

from dtmec_ray.learning.algorithm import TrialSetup
from dtmec_ray.learning.algorithms.impala import VTRACE_KEYS
from dtmec_ray.learning.algorithms.ppo import KL_KEYS, StockActorCritic

_QUEUE_KEYS = {"use_circular_buffer", "circular_buffer_num_batches", "circular_buffer_iterations_per_batch"}


class Appo(StockActorCritic):
    rllib_keys = (
        StockActorCritic.rllib_keys | VTRACE_KEYS | KL_KEYS | _QUEUE_KEYS | {"target_network_update_freq", "tau"}
    )

    def new_config(self, setup: TrialSetup) -> Any:
        return self.fitted(APPOConfig(), setup)


ALGORITHM = Appo()
