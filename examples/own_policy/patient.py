"""Myopic, except that a flight is paid off over the tasks that will gain from it."""

import numpy as np

from dtmec_ray import Decision


class Patient:
    def __init__(self):
        self.saving_j = 0.0  # What each hover point would have saved lately.

    def choose(self, decision: Decision) -> int:
        staying_j = decision.cost_j - decision.flight_j
        relay = decision.mode == "relay"
        ground_j = staying_j[decision.hover_point < 0].min()
        self.saving_j = 0.97 * self.saving_j + np.maximum(ground_j - staying_j[relay], 0)
        gain_j = self.saving_j - self.saving_j[decision.uav_point]
        score_j = decision.cost_j.copy()
        score_j[relay] -= 0.7 * gain_j
        return int(np.where(decision.allowed, score_j, np.inf).argmin())
