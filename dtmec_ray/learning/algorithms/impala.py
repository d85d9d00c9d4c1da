"""RLlib's stock IMPALA, with our masked actor and critic."""

from typing import Any

from ray.rllib.algorithms.impala import IMPALAConfig

from dtmec_ray.learning.algorithm import TrialSetup
from dtmec_ray.learning.algorithms.ppo import StockActorCritic

VTRACE_KEYS = {"vtrace_clip_rho_threshold", "vtrace_clip_pg_rho_threshold", "broadcast_interval"}


class Impala(StockActorCritic):
    rllib_keys = StockActorCritic.rllib_keys | VTRACE_KEYS | {"learner_queue_size"}

    def new_config(self, setup: TrialSetup) -> Any:
        return self.fitted(IMPALAConfig(), setup)


ALGORITHM = Impala()
