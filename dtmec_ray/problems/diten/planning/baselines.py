"""The policies that follow a fixed rule."""

from collections.abc import Callable, Sequence

import numpy as np

from dtmec_ray.arrays import Ints, pick_allowed
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.instance import LOCAL
from dtmec_ray.problems.offloading.instance import Mode


def local(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """Always local."""
    return lambda: np.full(episodes.size, LOCAL)


def greedy(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """The cheapest device."""
    return lambda: episodes.cheapest(episodes.layout.columns(Mode.DEVICE))


def myopic(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """The cheapest allowed option now, flight included."""
    return episodes.cheapest


def random(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """Uniform over the allowed options."""
    draws = np.stack([np.random.default_rng(seed).random(episodes.layout.tasks) for seed in seeds], axis=1)
    return lambda: pick_allowed(episodes.allowed, draws[episodes.task])


BASELINES: dict[str, Controller] = {"local": local, "greedy": greedy, "random": random, "myopic": myopic}
