"""Recorded movement: checking that it is plausible, and cutting it into pieces of one episode's length."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import InputError, warn
from dtmec_ray.limits import MAX_TRACE_SAMPLES
from dtmec_ray.problems.offloading.data_files.places import Places, within
from dtmec_ray.problems.offloading.data_files.traces.formats import JUMP_S

_FASTEST_MPS = 120.0  # A high-speed train.
_SLOWEST_MPS = 0.1  # A tenth of walking speed.
_OUTLIER_SHARE = 0.02  # GPS receivers make errors, so this share of impossible steps is accepted.
_STILL_M = 0.1
_MANY_SAMPLES = 5


@dataclass(frozen=True, eq=False)
class Tracks:
    """Samples in file order: whose they are, when, and where."""

    user: Ints
    time_s: Floats
    places: Places
    has_gaps: bool = True  # False where the samples are the corners of an exact path.
    assumes_units: bool = False  # True if the files do not state their units.
    may_be_merged: bool = False  # True if no user is named, so one track may mix several users.


@dataclass(frozen=True, eq=False)
class Stretches:
    """Unbroken parts of tracks, each as times [n] and positions [n, 2], ordered by user and time."""

    source: str
    parts: list[tuple[Floats, Floats]]
    slot_s: float
    users: int
    gaps: int  # The number of gaps that cut a track.
    exact: bool  # Whether the samples are the corners of exact paths.

    @classmethod
    def of(
        cls, tracks: Tracks, xy: Floats, slot_s: float, max_gap_s: float, area_xy: Floats | None = None
    ) -> "Stretches":
        """Sort the samples, and cut the tracks at gaps longer than `max_gap_s`.

        Among samples with the same timestamp, the first is kept. A straight line bridges a shorter gap, and replaces a
        single sample that is far outside `area_xy`.
        """
        order = np.lexsort((tracks.time_s, tracks.user))
        order = order[(np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1]))[order]]
        # Rounding makes seconds and dates agree, whatever their origin.
        user = tracks.user[order]
        time_s = (tracks.time_s[order] - tracks.time_s.min()).round(6)
        fresh = np.concatenate([[True], (np.diff(user) != 0) | (np.diff(time_s) > 0)])
        user = user[fresh]
        time_s = time_s[fresh]
        xy = xy.take(order[fresh], axis=0)
        if area_xy is not None and tracks.has_gaps:
            # A single distant sample between two inside the area is a GPS error.
            inside = np.pad(within(xy, area_xy), 1)
            size_m = np.ptp(area_xy, axis=0)
            kept = within(xy, area_xy + np.array([-size_m, size_m])) | ~(inside[:-2] & inside[2:])
            user = user[kept]
            time_s = time_s[kept]
            xy = xy.compress(kept, axis=0)
        same = np.diff(user) == 0
        silent = same & tracks.has_gaps & (np.diff(time_s) > max_gap_s)
        cuts = np.flatnonzero(~same | silent) + 1
        parts = list(zip(np.split(time_s, cuts), np.split(xy, cuts), strict=True))
        return cls(tracks.places.source, parts, slot_s, len(np.unique(user)), int(silent.sum()), not tracks.has_gaps)

    @property
    def slots(self) -> Ints:
        """How many slots each stretch covers."""
        return np.array([int((t[-1] - t[0]) / self.slot_s + 1e-9) + 1 for t, _ in self.parts], dtype=np.int64)

    def steps(self) -> tuple[Floats, Floats]:
        """The metres and the seconds from each sample to the next, without the jumps that an exact path may state."""
        distance_m = np.concatenate([np.empty(0), *(np.hypot(*np.diff(xy, axis=0).T) for _, xy in self.parts)])
        duration_s = np.concatenate([np.empty(0), *(np.diff(times_s) for times_s, _ in self.parts)])
        moves = duration_s > (1.5 * JUMP_S if self.exact else 0.0)
        return distance_m[moves], duration_s[moves]

    def pieces(self, slots: int) -> Floats:
        """[pieces, slots, 2] Pieces that share no slot, ordered by start time and user. Remainders are dropped."""
        starts_s = [np.empty(0)]
        pieces = [np.empty((0, slots, 2))]
        for grid_s, xy in self._resampled(self.slots // slots * slots):
            starts_s.append(grid_s[::slots])
            pieces.append(xy.reshape(-1, slots, 2))
        return np.concatenate(pieces)[np.argsort(np.concatenate(starts_s), kind="stable")]

    def _resampled(self, counts: Ints) -> Iterator[tuple[Floats, Floats]]:
        if counts.sum() > MAX_TRACE_SAMPLES:
            raise InputError(f"{self.source}: covers more slots than the limit of {MAX_TRACE_SAMPLES:,}")
        for (times_s, points), count in zip(self.parts, counts, strict=True):
            if count:
                grid_s = times_s[0] + self.slot_s * np.arange(count)
                yield grid_s, np.stack([np.interp(grid_s, times_s, axis) for axis in points.T], axis=-1)

    def cropped(self, area_xy: Floats) -> "Stretches":
        """The stretches, cut wherever a track leaves the area."""
        parts = []
        # An exact path may cross the region between two corners that are both outside it.
        for times_s, xy in self._resampled(self.slots) if self.exact else self.parts:
            edges = np.flatnonzero(np.diff(within(xy, area_xy), prepend=False, append=False))
            parts += [(times_s[first:end], xy[first:end]) for first, end in edges.reshape(-1, 2)]
        return replace(self, parts=parts)


def check_tracks(tracks: Tracks, stretches: Stretches) -> None:
    """Refuse speeds that a wrong column or unit would explain, and warn of others. Call it before cropping."""
    source = tracks.places.source
    distance_m, duration_s = stretches.steps()
    speeds_mps = distance_m / duration_s
    if not len(speeds_mps):
        return
    doubt = ""
    if (too_fast := speeds_mps > _FASTEST_MPS).mean() > _OUTLIER_SHARE:
        doubt = f"{too_fast.mean():.0%} of the steps have impossible speeds, up to {speeds_mps.max():,.0f} m/s"
        if tracks.may_be_merged:
            raise InputError(f"{source}: {doubt}; name the user column in traces.columns, and check the units")
    elif 0 < (top_mps := np.quantile(speeds_mps, 0.99)) < _SLOWEST_MPS:
        doubt = f"the users hardly move, at up to {top_mps:.2g} m/s"
    if doubt and tracks.assumes_units:
        raise InputError(
            f"{source}: read as seconds and metres, {doubt}. Give the units of the time and the positions in "
            "traces.columns, as in {time_ms: HEADER, x_m: HEADER, y_m: HEADER} or [time_s, user, x (km), y (km)]"
        )
    if doubt:
        warn(f"{source}: {doubt}")
    samples = np.bincount(tracks.user)
    if samples[tracks.user[0]] == 1 and np.sum(samples < _MANY_SAMPLES) == 1 and len(samples) > 1:
        warn(f"{tracks.places.place(0)}: is the only sample of its user; if that line is no sample, delete it")


def standing_still(pieces_xy: Floats) -> Bools:
    """[pieces] Whether each of the pieces [pieces, slots, 2] does not move."""
    still: Bools = np.ptp(pieces_xy, axis=1).max(axis=1) < _STILL_M
    return still


def check_splits(source: str, paths_xy: Mapping[Any, Floats]) -> None:
    """Warn where the users move in one split and stand still in another."""
    still = {split: standing_still(pieces).mean() for split, pieces in paths_xy.items() if len(pieces)}
    if (frozen := [split for split, share in still.items() if share > 0.9]) and min(still.values()) <= 0.9:
        warn(
            f"{source}: nearly all users stand still in the {' and '.join(frozen)} episodes, unlike in the others; "
            "cut the idle time from the file"
        )
