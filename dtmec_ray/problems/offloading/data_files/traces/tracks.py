"""Recorded movement, cut into pieces of one episode's length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.places import Places
from dtmec_ray.problems.offloading.data_files.projection import within
from dtmec_ray.problems.offloading.data_files.traces.samples import JUMP_S
from dtmec_ray.problems.offloading.limits import MAX_TRACE_SAMPLES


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
