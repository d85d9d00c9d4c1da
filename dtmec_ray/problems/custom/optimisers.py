"""Searches for the highest score over vectors with entries from 0 to 1, within a number of evaluations.

A search runs at every step of an episode. pymoo takes about three times as long around the same few evaluations.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dtmec_ray.arrays import Floats

Score = Callable[[Floats], float]
# For each entry of a vector, the number of its choices; 0 for a continuous entry.
Sizes = Sequence[int]
Optimiser = Callable[[Score, Floats, Sizes, int, np.random.Generator], Floats]

# Clerc and Kennedy's constriction (2002), as an inertia and a pull.
_INERTIA = 0.7298
_PULL = 1.49618
_TOP_SPEED = 0.5
_BLEND = 0.5  # The alpha of BLX-alpha crossover (Eshelman and Schaffer, 1993).
_MUTATION_STD = 0.1
_FIRST_STEP = 0.25
_SMALLEST_STEP = 1e-4


def best_by_coordinates(
    score: Score, start: Floats, sizes: Sizes, evaluations: int, rng: np.random.Generator
) -> Floats:
    """Tries all vectors if the evaluations allow. Otherwise it improves one entry at a time, with shrinking steps."""
    if all(sizes) and math.prod(sizes) <= evaluations:
        return max(map(np.array, itertools.product(*map(_choices, sizes))), key=score)
    best = start
    best_score = score(best)
    evaluations -= 1
    steps = np.where(np.array(sizes) == 0, _FIRST_STEP, 0.0)
    improved = True
    while improved or steps.max() > _SMALLEST_STEP:
        improved = False
        for entry in rng.permutation(len(sizes)):
            before = best[entry]
            tried = _choices(sizes[entry]) if sizes[entry] else np.clip(before + steps[entry] * np.array([-1, 1]), 0, 1)
            for value in tried[tried != before]:
                if not evaluations:
                    return best
                evaluations -= 1
                candidate = best.copy()
                candidate[entry] = value
                if (found := score(candidate)) > best_score:
                    best = candidate
                    best_score = found
                    improved = True
            if best[entry] == before:
                steps[entry] /= 2
    return best


def particle_swarm(score: Score, start: Floats, sizes: Sizes, evaluations: int, rng: np.random.Generator) -> Floats:
    """Global-best PSO (Kennedy and Eberhart, 1995). A particle stops at the edge."""
    positions = _first_population(start, sizes, evaluations, rng)
    velocities = rng.uniform(-_TOP_SPEED, _TOP_SPEED, positions.shape)
    own_best = positions.copy()
    own_scores = np.array([score(position) for position in positions])
    for evaluation in range(len(positions), evaluations):
        particle = evaluation % len(positions)
        here = positions[particle]
        to_own, to_best = _PULL * rng.random((2, len(sizes)))
        pull = to_own * (own_best[particle] - here) + to_best * (own_best[own_scores.argmax()] - here)
        velocities[particle] = np.clip(_INERTIA * velocities[particle] + pull, -_TOP_SPEED, _TOP_SPEED)
        positions[particle] = np.clip(here + velocities[particle], 0, 1)
        if (found := score(positions[particle])) > own_scores[particle]:
            own_best[particle] = positions[particle]
            own_scores[particle] = found
    best: Floats = own_best[own_scores.argmax()]
    return best


def genetic(score: Score, start: Floats, sizes: Sizes, evaluations: int, rng: np.random.Generator) -> Floats:
    """A steady-state GA with tournaments of two. A child takes the worst one's place if it is better.

    Choices are crossed uniformly and mutate to any other. Numbers are blended, and mutate by a normal step.
    """
    population = _first_population(start, sizes, evaluations, rng)
    scores = np.array([score(each) for each in population])
    is_choice = np.array(sizes) > 0
    count = len(sizes)
    for _ in range(len(population), evaluations):
        rivals = rng.integers(len(population), size=(2, 2))
        mother, father = population[rivals[[0, 1], scores[rivals].argmax(axis=1)]]
        shares = np.where(is_choice, rng.integers(2, size=count), rng.uniform(-_BLEND, 1 + _BLEND, count))
        child = mother + shares * (father - mother)
        mutated = np.where(is_choice, rng.random(count), child + rng.normal(0, _MUTATION_STD, count))
        child = np.clip(np.where(rng.random(count) < 1 / count, mutated, child), 0, 1)
        worst = scores.argmin()
        if (found := score(child)) > scores[worst]:
            population[worst] = child
            scores[worst] = found
    best: Floats = population[scores.argmax()]
    return best


def _choices(size: int) -> Floats:
    """The midpoint of each choice's interval within [0, 1]."""
    return (np.arange(size) + 0.5) / size


def _first_population(start: Floats, sizes: Sizes, evaluations: int, rng: np.random.Generator) -> Floats:
    """`start`, and a Latin hypercube. There are about as many members as generations."""
    members = min(evaluations, max(4, round(math.sqrt(evaluations))))
    strata = rng.permuted(np.tile(np.arange(members - 1), (len(sizes), 1)), axis=1).T
    return np.vstack([start, (strata + rng.random(strata.shape)) / max(members - 1, 1)])
