"""`sac` on Gymnasium's Pendulum beside RLtools, which is C++. RLtools needs a compiler, and OpenBLAS to be fast."""

import os

import gymnasium as gym

from benchmarks.common import spread, timed
from benchmarks.sbx import BATCH, ROUNDS, our_step_s, ours

STEPS = 800
WARM_UP_ROUNDS = 3


def pendulum():
    return gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), -1, 1)


def measure():
    os.environ["RL_TOOLS_DISABLE_MKL"] = "1"  # It refuses MKL beside torch.
    from rltools import SAC

    limit = STEPS * (WARM_UP_ROUNDS + ROUNDS) + 1
    sizes = {"ACTOR_BATCH_SIZE": BATCH, "CRITIC_BATCH_SIZE": BATCH, "STEP_LIMIT": limit, "EPISODE_STEP_LIMIT": 200}
    theirs = SAC(pendulum, enable_evaluation=False, **sizes).State(0)  # Its networks are 2 x 64.
    trainer = ours("sac", 64)
    ratios = []
    for _ in range(WARM_UP_ROUNDS + ROUNDS):
        their_s = timed(lambda: [theirs.step() for _ in range(STEPS)]) / STEPS
        ratios.append(our_step_s(trainer, STEPS) / their_s)
    return {"sac_2x64_over_rltools": spread(ratios[WARM_UP_ROUNDS:])}
