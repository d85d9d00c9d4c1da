"""What "converges faster" and "ends worse" mean for a learning curve."""

import pandas as pd

MEASURES = (
    "A trial's final level is the mean of its validation curve over the last fifth of training. "
    "It has converged at the first point that is no more than 10% above that level."
)
_LAST_SHARE, _NEAR = 0.2, 1.1


def measure(curve: pd.DataFrame) -> dict[str, float]:
    """One trial's final level, its misses there, and the episodes that it took to converge."""
    episodes, objective_j = curve["train_episodes"], curve["validation_objective_j"]
    last = episodes > (1 - _LAST_SHARE) * episodes.max()
    final_j = objective_j[last].mean()
    return {
        "final_j": final_j,
        "misses": curve["validation_misses"][last].mean(),
        "episodes_to_converge": episodes[objective_j <= _NEAR * final_j].min(),
    }
