"""The example's Double-DQN as a trial drives it, against a plain loop around the same class. Neither is validated."""

import random
import sys

import numpy as np
import torch

from benchmarks.common import ROOT, spread, timed
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work

EXAMPLE = ROOT / "examples" / "own_learner"
ROUNDS = 100
EPISODES_PER_ROUND = 1


def plain_learner():
    sys.path.insert(0, str(EXAMPLE))
    from double_dqn import DoubleDqn
    from servers import ServerEnv

    class Plain(ServerEnv):
        def action_masks(self):
            return np.ones(self.servers, dtype=bool)

    random.seed(0)
    torch.manual_seed(0)
    return DoubleDqn(Plain(), episodes=120)


def measure():
    torch.set_num_threads(1)
    plain = plain_learner()
    job = next(iter(plan_work(load_study(EXAMPLE / "study.yaml")).trials.values()))
    trainer = job.agent.trainer(job.world, job.training, 0)
    ratios = []
    for _ in range(ROUNDS):
        plain_s = timed(lambda: [plain.train() for _ in range(EPISODES_PER_ROUND)])
        ours_s = timed(lambda: [trainer.advance() for _ in range(EPISODES_PER_ROUND)])
        ratios.append(ours_s / plain_s)
    return {"own_learner_over_plain_loop": spread(ratios[3:])}  # The first rounds fill the buffer.
