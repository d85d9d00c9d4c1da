"""One UAV carries an edge server. Users on the ground send it their tasks, which are dropped if they wait too long."""

from collections import deque

import gymnasium as gym
import numpy as np

AREA_M = 400.0
ALTITUDE_M = 40.0
MAX_SPEED_MPS = 25.0
SLOTS = 40  # Of 1 s each.
TASKS_PER_SLOT = 1.0  # For each user.
TASK_MBIT = (0.1, 0.5)
DEADLINE_S = 6
MAX_POWER_W = 0.2
SNR_PER_W = 1.5e5  # At a distance of 1 m.
FLIGHT_J_PER_M = 0.004
DELAY_WEIGHT_W = 0.05  # What a second of one task's waiting costs, in joules.
DROP_PENALTY_J = 0.5
SHAPING_J_PER_M = 0.01


class UavEnv(gym.Env):
    """In each slot the UAV picks its velocity and the users' transmit power. The reward is minus the cost per user.

    With `shaped`, the UAV is also paid for each metre that it comes closer to the users.
    """

    def __init__(self, users=4, bandwidth_mhz=2.0, shaped=False):
        self.users = users
        self.bandwidth_mhz = bandwidth_mhz
        self.shaped = shaped
        # Raw units are fine: dtmec normalises what it learns from.
        self.observation_space = gym.spaces.Dict(
            {
                "offset_m": gym.spaces.Box(-AREA_M, AREA_M, (users, 2), np.float64),  # From the UAV to each user.
                "queue_mbit": gym.spaces.Box(0, np.inf, (users,), np.float64),
            }
        )
        # The velocity in x and y as shares of the top speed, and the power as a share of MAX_POWER_W.
        self.action_space = gym.spaces.Box(np.float32([-1, -1, 0]), np.float32([1, 1, 1]))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        hotspot_xy = self.np_random.uniform(0.25 * AREA_M, 0.75 * AREA_M, 2)
        self.users_xy = hotspot_xy + self.np_random.uniform(-0.25 * AREA_M, 0.25 * AREA_M, (self.users, 2))
        self.uav_xy = np.zeros(2)
        self.queues = [deque() for _ in range(self.users)]  # Of [slot of arrival, Mbit left].
        self.slot = 0
        return self._observation(), {"uav_xy": self.uav_xy, "users_xy": self.users_xy}

    def step(self, action):
        before_m = self._distances_m().mean()
        velocity_mps = MAX_SPEED_MPS * action[:2] / max(1.0, np.hypot(*action[:2]))
        self.uav_xy = np.clip(self.uav_xy + velocity_mps, 0, AREA_M)
        power_w = MAX_POWER_W * float(action[2])
        snr = power_w * SNR_PER_W / self._distances_m() ** 2
        rates_mbps = self.bandwidth_mhz / self.users * np.log2(1 + snr)

        energy_j = FLIGHT_J_PER_M * float(np.hypot(*velocity_mps))
        arrivals = self.np_random.poisson(TASKS_PER_SLOT, self.users)
        delays_s = []
        dropped = 0
        for queue, count, rate_mbps in zip(self.queues, arrivals, rates_mbps, strict=True):
            queue.extend([self.slot, mbit] for mbit in self.np_random.uniform(*TASK_MBIT, count))
            energy_j += power_w * self._send(queue, rate_mbps, delays_s)
            while queue and self.slot + 1 - queue[0][0] >= DEADLINE_S:
                queue.popleft()
                dropped += 1
        self.slot += 1

        waiting = sum(map(len, self.queues))
        reward = -(energy_j + DELAY_WEIGHT_W * waiting + DROP_PENALTY_J * dropped) / self.users
        if self.shaped:
            reward += SHAPING_J_PER_M * (before_m - self._distances_m().mean())
        observation = self._observation()
        info = {
            "energy_j": energy_j,
            "delay_s": delays_s,  # A number for each task that was served.
            "dropped": dropped,
            "tasks": arrivals.sum(),
            "uav_xy": self.uav_xy,
            "queue_mbit": observation["queue_mbit"].sum(),
        }
        return observation, reward, False, self.slot == SLOTS, info

    def _send(self, queue, rate_mbps, delays_s):
        """Serve the queue in order for one slot. Returns how long the user transmits, in seconds."""
        busy_s = 0.0
        while queue and queue[0][1] <= rate_mbps * (1 - busy_s):
            arrival, mbit = queue.popleft()
            busy_s += mbit / rate_mbps
            delays_s.append(self.slot + busy_s - arrival)
        if queue:
            queue[0][1] -= rate_mbps * (1 - busy_s)
        return 1.0 if queue else busy_s

    def _distances_m(self):
        return np.hypot(np.linalg.norm(self.users_xy - self.uav_xy, axis=1), ALTITUDE_M)

    def _observation(self):
        queue_mbit = np.array([sum(mbit for _, mbit in queue) for queue in self.queues], dtype=np.float64)
        return {"offset_m": self.users_xy - self.uav_xy, "queue_mbit": queue_mbit}


class ToTheCentre:
    """Flies to the middle of the users, who send at a fixed share of their top power."""

    def __init__(self, power=0.5):
        self.power = power

    def act(self, observation, env):
        velocity = np.clip(observation["offset_m"].mean(axis=0) / MAX_SPEED_MPS, -1, 1)
        return np.float32([*velocity, self.power])
