"""Users with task queues and fading channels, who compute on their own CPU and offload to an edge server."""

import cvxpy as cp
import gymnasium as gym
import numpy as np

SLOT_S = 0.1
BANDWIDTH_HZ = 1e6  # Each user has a band of its own.
NOISE_W = 1e-13
MEAN_GAIN = 2e-12
MAX_POWER_W = 0.5
MAX_CPU_HZ = 1e9
CYCLES_PER_BIT = 1000
KAPPA = 1e-27  # A CPU at frequency f takes KAPPA x f^3 watts.
TASK_BITS = 5e4
DELAY_WEIGHT_W = 0.02  # What a second of one task's waiting costs, in joules.


class QueueEnv(gym.Env):
    """In each slot every user picks a CPU frequency and a transmit power. The reward is -(energy + weighted delay)."""

    def __init__(self, users=2, tasks_per_slot=3.0, slots=50):
        self.users, self.tasks_per_slot, self.slots = users, tasks_per_slot, slots
        # Raw units are fine: dtmec normalises what it learns from.
        per_user = gym.spaces.Box(0, np.inf, (users,), np.float64)
        self.observation_space = gym.spaces.Dict({"queue_bits": per_user, "gain": per_user})
        # Row 0 is each user's share of MAX_CPU_HZ, and row 1 its share of MAX_POWER_W.
        self.action_space = gym.spaces.Box(0, 1, (2, users))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        # Drawn ahead, so that every scheme meets the same arrivals and channels, and the bound can know them.
        size = (self.slots + 1, self.users)
        self.arrivals_bits = TASK_BITS * self.np_random.poisson(self.tasks_per_slot, size)
        self.gains = self.np_random.exponential(MEAN_GAIN, size)  # Rayleigh fading.
        self.slot, self.queue_bits = 0, self.arrivals_bits[0]
        return self._observation(), {}

    def step(self, action):
        cpu_hz, power_w = MAX_CPU_HZ * action[0].astype(float), MAX_POWER_W * action[1].astype(float)
        rate_bps = BANDWIDTH_HZ * np.log2(1 + power_w * self.gains[self.slot] / NOISE_W)
        left_bits = np.maximum(self.queue_bits - SLOT_S * (cpu_hz / CYCLES_PER_BIT + rate_bps), 0)
        energy_j = SLOT_S * np.sum(KAPPA * cpu_hz**3 + power_w)
        delay_s = SLOT_S * np.sum(left_bits) / TASK_BITS  # Each task that is left waits one more slot.

        self.slot += 1
        self.queue_bits = left_bits + self.arrivals_bits[self.slot]
        reward = -(energy_j + DELAY_WEIGHT_W * delay_s)
        return self._observation(), reward, False, self.slot == self.slots, {"energy_j": energy_j, "delay_s": delay_s}

    def _observation(self):
        return {"queue_bits": self.queue_bits, "gain": self.gains[self.slot]}

    def return_bound(self):
        """The best return for someone who knows all arrivals and channels in advance. This problem is convex."""
        # In shares and in tasks, since a solver needs numbers near 1.
        cpu, power, left = (cp.Variable((self.slots, self.users), nonneg=True) for _ in range(3))
        snr = cp.multiply(power, MAX_POWER_W * self.gains[:-1] / NOISE_W)
        rate_bps = MAX_CPU_HZ / CYCLES_PER_BIT * cpu + BANDWIDTH_HZ / np.log(2) * cp.log1p(snr)
        queue = cp.vstack([np.zeros((1, self.users)), left[:-1]]) + self.arrivals_bits[:-1] / TASK_BITS
        energy_j = SLOT_S * cp.sum(KAPPA * MAX_CPU_HZ**3 * cpu**3 + MAX_POWER_W * power)
        cost_j = energy_j + DELAY_WEIGHT_W * SLOT_S * cp.sum(left)
        limits = [left >= queue - SLOT_S / TASK_BITS * rate_bps, cpu <= 1, power <= 1]
        problem = cp.Problem(cp.Minimize(cost_j), limits)
        try:
            return -problem.solve(solver=cp.CLARABEL, max_step_fraction=0.8)
        except cp.SolverError:  # It stalls on a few episodes. SCS is slower, but does not.
            return -problem.solve(solver=cp.SCS)


class DriftPlusPenalty:
    """Lyapunov's rule: in each slot, minimise V x energy - queue x served bits. Both minima have a closed form."""

    V = 2e12  # In bit^2 / J. The best of 1, 2, 5, 10, 20 and 50 x 10^12 on the study's validation episodes.

    def act(self, observation, env):
        price_j_per_bit = observation["queue_bits"] / self.V
        cpu_hz = np.sqrt(price_j_per_bit / (3 * KAPPA * CYCLES_PER_BIT))
        power_w = price_j_per_bit * BANDWIDTH_HZ / np.log(2) - NOISE_W / observation["gain"]
        return np.clip([cpu_hz / MAX_CPU_HZ, power_w / MAX_POWER_W], 0, 1).astype(np.float32)
