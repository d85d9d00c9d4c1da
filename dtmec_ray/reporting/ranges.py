"""Choosing a plot's range, so that one distant scheme or point does not flatten the rest."""

from collections.abc import Collection

import pandas as pd

# A scheme is far off if it is this many times as far from the best as the next scheme is.
_JUMP = 3.0
# A study is about its learners. So a learner stays in the plot unless its cost is this many times the best.
_LEARNER_RATIO = 4.0
# A curve's frame reaches this many times as far from the best as the worst curve usually is.
# A logarithmic axis of episodes gives the early, high points more room, and so needs more.
_CURVE_REACH = 2.0
_LOG_CURVE_REACH = 3.0


def far_off(costs: pd.Series, learners: Collection[str] = (), best: float | None = None) -> list[str]:
    """The schemes to leave outside the frame, which are never more than half.

    `costs` has a value for each scheme, of which less is better. `best` is a bound on them, if one is drawn.
    """
    best = costs.min() if best is None else min(best, costs.min())
    distances = (costs - best).sort_values()
    kept = [d for scheme, d in distances.items() if scheme in learners and d <= (_LEARNER_RATIO - 1) * abs(best)]
    # Schemes within a tenth of the best are near, however much nearer the others are.
    reach = max([distances.iloc[(len(distances) - 1) // 2], abs(best) / 10 / _JUMP, *kept])
    for distance in distances:
        if distance > _JUMP * reach:
            break
        reach = max(reach, distance)
    return [str(scheme) for scheme in costs.index if distances[scheme] > reach]


def alike(panels: list[pd.Series]) -> bool:
    """Whether each panel's values would fill at least half of a frame that shows those of all."""
    every = pd.concat(panels)
    return all(values.max() - values.min() >= (every.max() - every.min()) / 2 for values in panels)


def with_intervals(means: pd.Series, ends: pd.Series) -> pd.Series:
    """The means and the ends of their intervals, as far as the means keep a third of the frame, and their side of 0.

    With few seeds, one wide interval would otherwise flatten every line.
    """
    span = means.max() - means.min()
    lowest = means.min() - span
    highest = means.max() + span
    if means.min() >= 0:
        lowest = max(lowest, 0.0)
    if means.max() <= 0:
        highest = min(highest, 0.0)
    return pd.Series([*means, *ends.clip(lowest, highest)])


def curve_limit(costs: pd.Series, usual: pd.Series, best: float, *, logarithmic: bool) -> float:
    """The highest cost in a frame of learning curves, whose points are `costs` and whose medians are `usual`."""
    limit = best + (_LOG_CURVE_REACH if logarithmic else _CURVE_REACH) * (usual.max() - best)
    return float(costs.max() if limit <= best else min(limit, costs.max()))
