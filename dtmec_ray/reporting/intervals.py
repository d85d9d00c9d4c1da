"""95% intervals for a mean over training seeds and test episodes, both of which are samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, stdtr, stdtrit

from dtmec_ray.arrays import Floats

MOST_SEEDS = 10_000
LEVEL = 0.05  # The significance level, for tests and for intervals.

Sample = Floats | Sequence[float] | Sequence[Sequence[float]]


class Interval(NamedTuple):
    """A mean and its 95% interval. The limits are NaN if there is only one value or one seed."""

    mean: float
    low: float
    high: float


class Variance(NamedTuple):
    """The variance of the mean of a table [seeds, episodes], by its source."""

    from_seeds: float
    from_episodes: float  # More seeds do not reduce it.
    seeds: int
    episodes: int

    @classmethod
    def of(cls, sample: Sample) -> "Variance":
        """Estimate it by a two-way analysis of variance, for two seeds or more. A list counts as one episode.

        from_seeds = var(seed means) / S
        from_episodes = max(0, var(episode means) / E - residual mean square / (S E))
        """
        table = np.asarray(sample, dtype=np.float64).reshape(len(sample), -1)
        seeds, episodes = table.shape
        seed_means = table.mean(axis=1)
        from_seeds = seed_means.var(ddof=1) / seeds
        if episodes < 2:
            return cls(from_seeds, 0.0, seeds, episodes)
        episode_means = table.mean(axis=0)
        residuals = table - seed_means[:, None] - episode_means + table.mean()
        residual_mean_square = np.square(residuals).sum() / ((seeds - 1) * (episodes - 1))
        # Both kinds of mean hold the residual, which must count once.
        from_episodes = episode_means.var(ddof=1) / episodes - residual_mean_square / (seeds * episodes)
        return cls(from_seeds, max(0.0, from_episodes), seeds, episodes)

    def half_width(self, seeds: ArrayLike, level: float = LEVEL) -> Floats:
        """The half-width of the interval with this many seeds and the same episodes."""
        error, degrees = self.standard_error(seeds)
        return np.asarray(stdtrit(degrees, 1 - level / 2) * error)

    def standard_error(self, seeds: ArrayLike) -> tuple[Floats, Floats]:
        """The standard error with this many seeds and the same episodes, and its Satterthwaite degrees of freedom."""
        count = np.asarray(seeds)
        from_seeds = self.from_seeds * self.seeds / count
        total = from_seeds + self.from_episodes
        degrees = count - 1
        if self.from_episodes > 0:
            seed_share = from_seeds / total
            degrees = 1 / (seed_share**2 / (count - 1) + (1 - seed_share) ** 2 / (self.episodes - 1))
        return np.sqrt(total), degrees


def without_gaps(sample: Floats) -> Floats:
    """Convert a sample with NaN for missing episodes into a full one with the same mean and precision.

    The mean of the values is a ratio, their sum over their count, and this is its linearisation (the delta method).
    """
    known = ~np.isnan(sample)
    if known.all():
        return sample
    return of_groups(np.nan_to_num(sample), known.astype(np.float64))


def of_groups(sums: Floats, counts: Floats) -> Floats:
    """Like `without_gaps` for groups of episodes, from each group's sum and count. Empty groups are left out."""
    known = counts > 0
    if not known.any():
        return np.empty(0)
    kept = np.ix_(known.any(axis=1), known.any(axis=0)) if sums.ndim == 2 else known
    return linearised(sums[kept], counts[kept])


def linearised(sums: Floats, counts: Floats) -> Floats:
    """Values whose mean is sum(sums) / sum(counts), and whose interval is that ratio's."""
    ratio = sums.sum() / counts.sum()
    return np.asarray(ratio + (sums - ratio * counts) / counts.mean())


def interval(sample: Sample) -> Interval:
    """The interval for the mean of a table [seeds, episodes]. For a list of independent values it is Student's t."""
    sample = without_gaps(np.asarray(sample, dtype=np.float64))
    mean = float(np.mean(sample)) if sample.size else np.nan
    if len(sample) < 2:
        return Interval(mean, np.nan, np.nan)
    half_width = float(Variance.of(sample).half_width(len(sample)))
    return Interval(mean, mean - half_width, mean + half_width)


def p_value(differences: Floats) -> float:
    """The p-value of the two-sided t-test that their mean is 0. It is below `LEVEL` if their interval excludes 0.

    A few seeds often agree by chance. Satterthwaite's degrees of freedom are then too many, and a small p-value would
    be far too small. So the tails are those for the seeds' variance at its upper 99% confidence limit.
    """
    if len(differences) < 2:
        return np.nan
    variance = Variance.of(differences)
    seeds = variance.seeds
    size = abs(differences.mean())
    half_width = variance.half_width(seeds)
    if half_width == 0:
        return 0.0 if size else 1.0
    at_limit = variance._replace(from_seeds=variance.from_seeds * (seeds - 1) / chdtri(seeds - 1, 0.99))
    degrees = min(each.standard_error(seeds)[1].item() for each in (variance, at_limit))
    return float(2 * stdtr(degrees, stdtrit(degrees, LEVEL / 2) * size / half_width))


def holm(p_values: Floats) -> Floats:
    """Holm's correction for a family of tests. A test without a p-value is not counted."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected


def seeds_to_settle(table: Floats, threshold: float, level: float = LEVEL) -> float:
    """The fewest seeds whose interval would exclude `threshold`, with the same mean, variances and episodes.

    It is infinite if `MOST_SEEDS` are too few, and NaN without two seeds to estimate it from.
    """
    if table.ndim < 2 or len(table) < 2:
        return np.nan
    counts = np.arange(len(table) + 1, MOST_SEEDS + 1)
    enough = Variance.of(table).half_width(counts, level) < abs(table.mean() - threshold)
    return float(counts[enough.argmax()]) if enough.any() else np.inf


def needs_more_episodes(table: Floats, threshold: float) -> bool:
    """Whether the interval would contain `threshold` with any number of seeds, because of the episodes."""
    if len(table) < 2:
        return False
    if table.ndim == 1:  # Nothing trains.
        return True
    return bool(Variance.of(table).from_episodes > 0 and np.isinf(seeds_to_settle(table, threshold)))
