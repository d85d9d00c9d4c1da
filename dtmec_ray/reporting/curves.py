"""Learning curves: smoothing, interpolation, and means over seeds with their intervals."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dtmec_ray.core.measures import Measures
from dtmec_ray.errors import InputError
from dtmec_ray.reporting.statistics import swept_keys
from dtmec_ray.runs.outputs import Tables

FEWEST_SEEDS_FOR_A_BAND = 3


def learning_curves(tables: Tables, measures: Measures) -> pd.DataFrame:
    """`curves.csv`, or the checkpoints of a folder that has none: on validation if that is kept, and else on test."""
    if len(tables.curves):
        return _on_common_points(tables.curves, "train_episodes")
    is_validated = len(tables.validation) > 0 and tables.validation["seed"].notna().any()
    rows = tables.validation if is_validated else tables.results
    keys = [*(["part"] if "part" in rows else []), "scheme", *swept_keys(rows), "seed", "train_episodes"]
    columns = [column for column in measures.in_validation if column in rows]
    means = rows[rows["seed"].notna()].groupby(keys, sort=False, dropna=False)[columns].mean()
    return means.add_prefix("validation_").reset_index().assign(on_test=not is_validated)


def as_drawn(curves: pd.DataFrame, x: str, smooth: int) -> pd.DataFrame:
    """The curves, smoothed by a trailing mean over `smooth` points, with all seeds at the same values of `x`."""
    is_trained = curves["train_episodes"] > 0
    if smooth > 1:
        columns = [column for column in _measured(curves) if column not in ("train_episodes", "env_steps")]
        trials = curves[is_trained].groupby(["scheme", *swept_keys(curves), "seed"], sort=False, dropna=False)
        means = trials[columns].transform(lambda values: values.rolling(smooth, min_periods=1).mean())
        curves = curves.copy()
        curves.update(means.where(curves[columns].notna()))
    if x == "train_episodes":
        return curves
    if x not in curves:
        curves = curves.assign(env_steps=np.nan)
    curves = curves.assign(env_steps=curves[x].where(is_trained, 0))
    if curves[x].isna().any():
        raise InputError("figures.x: the release that made this folder kept no env steps for its curves; use episodes")
    return _on_common_points(curves, x)


def _measured(curves: pd.DataFrame) -> list[str]:
    return [str(column) for column in curves if str(column).startswith(("train_", "validation_", "env_steps"))]


def _on_common_points(curves: pd.DataFrame, x: str) -> pd.DataFrame:
    """Each seed may end its rollouts at other values of `x`. Those curves are interpolated."""
    keys = ["scheme", *swept_keys(curves)]
    measured = _measured(curves)
    groups = []
    for _, rows in curves.groupby(keys, sort=False, dropna=False):
        trials = [trial.set_index(x) for _, trial in rows.groupby("seed", sort=False)]
        longest = max(trials, key=len).index
        if all(trial.index.isin(longest).all() for trial in trials):
            groups.append(rows)
            continue
        shared = longest[longest <= min(trial.index.max() for trial in trials)]
        for trial in trials:
            both = trial.reindex(trial.index.union(shared))
            numbers = both.columns.intersection(measured)
            both[numbers] = both[numbers].interpolate("index", limit_area="inside")
            both[[*keys, "seed"]] = both[[*keys, "seed"]].ffill()
            groups.append(both.loc[shared].reset_index())
    return pd.concat(groups, ignore_index=True)


def on_test(curves: pd.DataFrame) -> bool:
    """Whether the curves come from test results, because the folder has no validation results."""
    return "on_test" in curves and bool(curves["on_test"].any())


def bands(
    curves: pd.DataFrame, keys: list[str], prefix: str, columns: list[str], x: str = "train_episodes"
) -> pd.DataFrame:
    """At each point of each curve, the means over seeds of the `columns` that start with `prefix`.

    The first column also gets its 95% interval or, with too few seeds, each seed's own value.
    """
    groups = curves.groupby(["scheme", *keys, x], sort=False, dropna=False)
    first, *others = columns
    values = groups[prefix + first]
    mean = values.mean()
    seeds = values.count()
    has_band = seeds >= FEWEST_SEEDS_FOR_A_BAND
    half = (stdtrit(seeds - 1, 0.975) * values.std() / np.sqrt(seeds)).where(has_band)
    table = {"seeds": seeds, first: mean, f"{first}_low": mean - half, f"{first}_high": mean + half}
    if not has_band.all():
        table[f"{first}_first_seed"] = values.first().mask(has_band)
        table[f"{first}_second_seed"] = values.last().where(seeds == 2)
    table |= {column: groups[prefix + column].mean() for column in others if prefix + column in curves}
    # If a metric was changed after some seeds were trained, those have values only at their checkpoints.
    return pd.DataFrame(table)[seeds == groups.size()].reset_index()
