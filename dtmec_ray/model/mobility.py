"""Gauss-Markov movement."""

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.model.scenario import Scenario


def gauss_markov_xy(start_xy: Floats, area_xy: Floats, scenario: Scenario, rng: np.random.Generator) -> Floats:
    """[N, M, 2] Positions from `start_xy` [M, 2], inside the corners `area_xy` [2, 2].

    Each slot a user moves by v slot_s along its heading, then both follow
    x <- mu x + (1 - mu) mean + sqrt(1 - mu^2) noise, with v kept at 0 or above.
    """
    users = len(start_xy)
    mean = np.stack([np.full(users, scenario.mean_speed_mps), rng.uniform(0, 2 * np.pi, users)])
    correlation = np.array([[scenario.speed_memory], [scenario.heading_memory]])
    std = np.sqrt(1 - correlation**2) * [[scenario.speed_noise_mps], [scenario.heading_noise_rad]]
    pull = (1 - correlation) * mean + std * rng.standard_normal((scenario.slots - 1, 2, users))
    state = np.empty((scenario.slots, 2, users))
    state[0] = mean
    for slot in range(1, scenario.slots):
        state[slot] = correlation * state[slot - 1] + pull[slot - 1]
        np.maximum(state[slot, 0], 0, out=state[slot, 0])
    speed_mps, heading_rad = state[:-1, 0], state[:-1, 1]
    step_m = (speed_mps * scenario.slot_length_s)[..., None] * np.stack([np.cos(heading_rad), np.sin(heading_rad)], -1)
    free_xy = np.concatenate([start_xy[None], start_xy + step_m.cumsum(axis=0)])
    # Folding the free path into the area mirrors position, heading and mean heading at each edge.
    size_m = area_xy[1] - area_xy[0]
    folded: Floats = area_xy[1] - np.abs((free_xy - area_xy[0]) % (2 * size_m) - size_m)
    return folded
