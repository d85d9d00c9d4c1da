"""An agent chooses which users offload, and CVXPY shares the edge server's CPU among them."""

import cvxpy as cp
import gymnasium as gym
import numpy as np

LOCAL_GHZ = 1.0
SERVER_GHZ = 6.0
BANDWIDTH_MHZ = 5.0
TASK_MBIT = 1.0


class OffloadingEnv(gym.Env):
    """It shows each task's gigacycles and its time to send. An action has a bit for each user: 1 offloads.

    The reward is minus the sum of the delays, in seconds. `allocation` is `convex` or `equal`.
    """

    def __init__(self, users=3, slots=10, allocation="convex"):
        self.users = users
        self.slots = slots
        self.allocation = allocation
        self.observation_space = gym.spaces.Box(0, np.inf, (2 * users,), np.float32)
        self.action_space = gym.spaces.Discrete(2**users)
        # The problem is built once. Each step only sets its parameter.
        self.offloaded_gcycles = cp.Parameter(users, nonneg=True)
        cpu_ghz = cp.Variable(users)
        computing_s = self.offloaded_gcycles @ cp.inv_pos(cpu_ghz)
        self.problem = cp.Problem(cp.Minimize(computing_s), [cp.sum(cpu_ghz) <= SERVER_GHZ])

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        return self._new_tasks(), {}

    def step(self, action):
        offloads = (int(action) >> np.arange(self.users)) & 1
        local_s = (1 - offloads) @ self.gcycles / LOCAL_GHZ
        delay_s = local_s + offloads @ self.send_s + self._server_s(offloads)
        self.slot += 1
        return self._new_tasks(), -delay_s, False, self.slot == self.slots, {"delay_s": delay_s}

    def _server_s(self, offloads):
        if self.allocation == "equal" or offloads.sum() <= 1:
            return offloads @ self.gcycles * offloads.sum() / SERVER_GHZ
        self.offloaded_gcycles.value = offloads * self.gcycles
        return self.problem.solve(solver=cp.CLARABEL)

    def _new_tasks(self):
        self.gcycles = self.np_random.exponential(1.0, self.users)
        snr = 0.1 + self.np_random.exponential(1.0, self.users)
        self.send_s = TASK_MBIT / (BANDWIDTH_MHZ * np.log2(1 + snr))
        return np.concatenate([self.gcycles, self.send_s]).astype(np.float32)
