"""What "converges faster" and "ends worse" mean for learning curves."""

import numpy as np
import pandas as pd

from dtmec_ray.reporting.statistics import swept_keys

DEFINITIONS = (
    "A trial's final level is the mean of its validation curve over the last fifth of training. "
    "It has converged at the first point that is no more than 10% above that level."
)
COMMON_LEVEL = (
    "A worse final level is easier to reach. The common level is the same for all: the worst final level of any "
    "trial, rounded up to 100 J. A trial reaches it at its first point that is no higher, after 10 episodes. "
    "± is half of a 95% interval over seeds."
)
_LAST_SHARE = 0.2
_NEAR = 1.1
_LEVEL_STEP_J = 100
# A slow learner can dip right after its start, and then rise again for a hundred episodes.
_FIRST_EPISODES = 10


def convergence_by_trial(curves: pd.DataFrame) -> pd.DataFrame:
    """From one scheme's curves, a row for each trial that has trained as long as any other."""
    keys = ["scheme", *swept_keys(curves), "seed"]
    longest = curves["train_episodes"].max()
    whole = {
        values: curve
        for values, curve in curves.groupby(keys, sort=False, dropna=False)
        if 0 < curve["train_episodes"].max() == longest
    }
    if not whole:
        return pd.DataFrame()
    worst_j = max(_last_points(curve)["validation_objective_j"].mean() for curve in whole.values())
    common_level_j = _LEVEL_STEP_J * np.ceil(worst_j / _LEVEL_STEP_J)
    return pd.DataFrame(
        dict(zip(keys, values, strict=True)) | _convergence(curve, common_level_j) | {"selected": True}
        for values, curve in whole.items()
    )


def _last_points(curve: pd.DataFrame) -> pd.DataFrame:
    episodes = curve["train_episodes"]
    return curve.loc[episodes.gt((1 - _LAST_SHARE) * episodes.max())]


def _convergence(curve: pd.DataFrame, common_level_j: float) -> dict[str, float]:
    """One trial's final level, its misses there, and the episodes that it took to each level."""
    episodes = curve["train_episodes"]
    objective_j = curve["validation_objective_j"]
    last = _last_points(curve)
    final_j = last["validation_objective_j"].mean()
    at_common_level = (objective_j <= common_level_j) & (episodes > _FIRST_EPISODES)
    return {
        "final_j": final_j,
        "misses": last["validation_misses"].mean(),
        "episodes_to_converge": episodes[objective_j <= _NEAR * final_j].min(),
        "common_level_j": common_level_j,
        "episodes_to_common_level": episodes[at_common_level].min(),
    }
