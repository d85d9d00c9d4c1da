"""The paper's claims, judged from the results by one stated rule."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dtmec_ray.arrays import Floats
from dtmec_ray.reporting.intervals import Interval, interval, needs_more_episodes, seeds_to_settle
from dtmec_ray.reporting.statistics import ends, paired_savings, sample_of, swept_keys

OURS = "paper_ddqn"
SAVINGS = {"paper_dqn": 0.07, "fixed_cpu": 0.11, "greedy": 0.59}
MARGIN = 0.03
NEGLIGIBLE = 0.03
HOLDS = "holds"
FAILS = "does not hold"
NO_DIFFERENCE = "no difference"
UNCLEAR = "inconclusive"
DEFINITIONS = (
    "A trial's final level is the mean of its validation curve over the last fifth of training. "
    "It has converged at the first point that is no more than 10% above that level."
)
RULE = (
    "Every figure is a paired difference on the same test episodes, as a share of the value compared against, "
    "with a 95% interval over training seeds and test episodes. "
    "It is a difference in the objective (energy plus miss penalty), "
    "or in the users' own energy where the claim is about what users spend. "
    f"A saving holds if its whole interval is no more than {MARGIN * 100:.0f} points below the paper's value, "
    "and does not hold if the whole interval is further below. "
    f"A trend shows no difference if its whole interval is within ±{NEGLIGIBLE:.0%}. Otherwise it holds if its whole "
    "interval has the stated sign, and does not hold if none of it has. Anything else is inconclusive; "
    "the seeds that would settle it are estimated as if its mean and variances stayed as found. "
    "Where the test episodes alone leave it open, no number of seeds would. "
    "The claims on convergence compare learning curves, which are means over the same few validation episodes; "
    f"their intervals are over seeds alone. {DEFINITIONS} "
    "The parameters that the paper leaves out are ours, so a claim that fails here may hold under the authors' values."
)
LEAST_EPISODES = 300  # About what the lowest learning rate needs to converge.
NO_VERDICT = (
    f"With fewer than {LEAST_EPISODES} episodes of training, this run gives no verdict on the paper's claims. "
    "The study named convergence has the paper's budget."
)
_SIZE = "scenario.task_mbit"
_RATE = "training.learning_rate"
Selector = dict[str, str | float]  # "min" and "max" stand for the ends of a sweep.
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


@dataclass(frozen=True)
class Claim:
    """The claim that `lower` has a smaller `metric` than `higher`, by the share `paper` if that is given."""

    part: str
    text: str
    lower: Selector
    higher: Selector
    metric: str = "objective_j"
    paper: float | None = None


def _trend(part: str, text: str, key: str, lower_end: str, metric: str = "objective_j") -> Claim:
    higher_end = "max" if lower_end == "min" else "min"
    return Claim(part, text, {"scheme": OURS, key: lower_end}, {"scheme": OURS, key: higher_end}, metric)


def _beats(
    part: str,
    text: str,
    baseline: str,
    metric: str = "objective_j",
    paper: float | None = None,
    at: Selector | None = None,
) -> Claim:
    return Claim(part, text, {"scheme": OURS, **(at or {})}, {"scheme": baseline, **(at or {})}, metric, paper)


_BASELINE_NAMES = {"paper_dqn": "DQN", "fixed_cpu": "unoptimised F", "greedy": "greedy"}
_SAVINGS_AT: dict[str, Selector] = {"claims": {}, "energy_vs_task_size": {_SIZE: 100}}
_CURVE_METRICS = ("episodes_to_converge", "final_j")
CLAIMS = (
    *(
        _beats(part, f"Saving against {_BASELINE_NAMES[baseline]} (M=6, L=100 Mbit)", baseline, paper=value, at=at)
        for part, at in _SAVINGS_AT.items()
        for baseline, value in SAVINGS.items()
    ),
    _trend(
        "convergence", "The highest learning rate converges faster than the lowest", _RATE, "max", _CURVE_METRICS[0]
    ),
    _trend("convergence", "The highest learning rate ends worse than the lowest", _RATE, "min", _CURVE_METRICS[1]),
    _trend("energy_vs_task_size", "Energy is lower at the smallest task size than at the largest", _SIZE, "min"),
    _trend("energy_vs_users", "Energy is lower with the fewest users than with the most", "scenario.users", "min"),
    _beats("energy_vs_users", "Below DQN over all numbers of users", "paper_dqn"),
    _beats("user_energy_vs_task_size", "Users spend less than with local computing", "local", "user_energy_j"),
    _beats("user_energy_vs_task_size", "Users spend less than with greedy", "greedy", "user_energy_j"),
    *(
        _beats(
            "twin_vs_no_twin",
            f"The twin saves energy against polling {bits / 1e3:,.0f} kbit",
            "no_twin",
            at={"scenario.poll_bits": bits},
        )
        for bits in (1e4, 1e5, 1e6)
    ),
    _trend(
        "energy_vs_deviation",
        "Energy is lower at the largest deviation than at the smallest",
        "scenario.deviation_hz",
        "max",
    ),
    _beats("energy_vs_deviation", "Below DQN over all deviations", "paper_dqn"),
    _trend(
        "energy_vs_user_cpu",
        "Energy is lower at the highest user CPU cap than at the lowest",
        "scenario.user_max_cpu_hz",
        "max",
    ),
)


def verdict(found: Interval, paper: float | None) -> str:
    """Apply `RULE`."""
    if paper is None and found.low >= -NEGLIGIBLE and found.high <= NEGLIGIBLE:
        return NO_DIFFERENCE
    threshold = _threshold(paper)
    if found.low > threshold:
        return HOLDS
    return FAILS if found.high <= threshold else UNCLEAR


def is_too_short(curves: pd.DataFrame) -> bool:
    """Whether the paper's method was trained too briefly for a sub-study to test the claims."""
    return not curves.empty and bool(curves.loc[curves["scheme"] == OURS, "train_episodes"].max() < LEAST_EPISODES)


def judge(parts: dict[str, pd.DataFrame], curves: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each claim whose study is among `parts`."""
    rows = []
    for claim in CLAIMS:
        if claim.metric in _CURVE_METRICS:
            table = _our_trials(curves.get(claim.part, pd.DataFrame()))
        else:
            table = parts.get(claim.part, pd.DataFrame())
        if table.empty or claim.metric not in table:
            continue
        lower = _select(table, claim.lower)
        higher = _select(table, claim.higher)
        if lower.index.equals(higher.index):
            continue
        if judged := _judged(lower, higher, claim.metric, claim.paper):
            rows.append({"figure": claim.part, "claim": claim.text} | judged)
    return pd.DataFrame(rows)


def convergence_by_rate(curves: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """How fast each learning rate converges: to its own final level, and to a level that is common to all."""
    trials = _our_trials(curves.get("convergence", pd.DataFrame()))
    if trials.empty or swept_keys(trials) != [_RATE]:
        return pd.DataFrame()
    table = []
    for rate, rows in trials.groupby(_RATE, sort=False):
        row = {_RATE: rate, "seeds": len(rows), "common_level_j": rows["common_level_j"].iloc[0]}
        for column in ("final_j", "episodes_to_converge", "episodes_to_common_level"):
            row |= ends(column, sample_of(rows, column))
        table.append(row | {"misses": rows["misses"].mean()})
    return pd.DataFrame(table)


def sensitivity(parts: dict[str, pd.DataFrame]) -> Iterator[dict[str, object]]:
    """The three savings at each value of each key that a `sensitivity_*` part sweeps."""
    for name, results in parts.items():
        if not name.startswith("sensitivity_") or "objective_j" not in results:
            continue
        selected = results[results["selected"]]
        for key in swept_keys(selected):
            for value, rows in selected.groupby(key):
                ours = rows[rows["scheme"] == OURS]
                for baseline, paper in SAVINGS.items():
                    theirs = rows[rows["scheme"] == baseline]
                    if judged := _judged(ours, theirs, "objective_j", paper):
                        yield {"key": key, "value": value, "against": baseline} | judged


def _our_trials(curves: pd.DataFrame) -> pd.DataFrame:
    if "validation_objective_j" not in curves:
        return pd.DataFrame()
    return convergence_by_trial(curves[curves["scheme"] == OURS])


def _threshold(paper: float | None) -> float:
    return 0.0 if paper is None else paper - MARGIN


def _judged(ours: pd.DataFrame, theirs: pd.DataFrame, metric: str, paper: float | None) -> dict[str, object]:
    """The saving of `ours` and its verdict, as columns. The dict is empty if the two cannot be paired."""
    if ours.empty or theirs.empty:
        return {}
    savings = paired_savings(ours, theirs, metric)
    if savings is None:
        return {}
    outcome = verdict(interval(savings), paper)
    seeds = np.nan
    more_episodes = False
    if outcome == UNCLEAR:
        thresholds = _thresholds_that_settle(savings, paper)
        seeds = min(seeds_to_settle(savings, threshold) for threshold in thresholds)
        more_episodes = all(needs_more_episodes(savings, threshold) for threshold in thresholds)
    return {
        "paper": np.nan if paper is None else paper,
        **ends("ours", savings),
        "misses": ours["misses"].mean(),
        "misses_against": theirs["misses"].mean(),
        "verdict": outcome,
        "seeds": len(savings) if savings.ndim == 2 else 0,
        "seeds_to_settle": seeds,
        "needs_more_episodes": more_episodes,
    }


def _thresholds_that_settle(savings: Floats, paper: float | None) -> list[float]:
    """The thresholds for a verdict. An interval that excludes any one of them gets a verdict."""
    if paper is not None or abs(savings.mean()) >= NEGLIGIBLE:
        return [_threshold(paper)]
    nearer_end = float(np.copysign(NEGLIGIBLE, savings.mean()))
    return [_threshold(paper), nearer_end]


def _select(results: pd.DataFrame, selector: Selector) -> pd.DataFrame:
    rows = results[results["selected"]]
    for key, wanted in selector.items():
        if key not in rows:
            return rows.iloc[:0]
        column = rows[key]
        if wanted in ("min", "max"):
            column = pd.to_numeric(column, errors="coerce")
            wanted = column.agg(str(wanted))
        rows = rows[column == wanted]
    return rows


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
