"""Recorded movement, cut into pieces of one episode's length."""

from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.places import Places
from dtmec_ray.limits import MAX_TRACE_SAMPLES


@dataclass(frozen=True, eq=False)
class Tracks:
    """Samples in file order: whose they are, when, and where."""

    user: Ints
    time_s: Floats
    places: Places
    has_gaps: bool = True  # False where the samples are the corners of an exact path.


def cut_pieces(tracks: Tracks, xy: Floats, slot_s: float, slots: int, max_gap_s: float) -> Floats:
    """[pieces, slots, 2] Stretches of track that share no slot, ordered by starting time, then user.

    Samples are sorted; of those with one timestamp the first counts. A silence over `max_gap_s`
    cuts a track, shorter ones are bridged by a straight line, and what is too short is left out.
    """
    order = np.lexsort((tracks.time_s, tracks.user))
    user, time_s = tracks.user[order], tracks.time_s[order] - tracks.time_s.min()
    # Rounding makes seconds and dates agree, whatever their origin.
    time_s = time_s.round(6)
    fresh = np.concatenate([[True], (np.diff(user) != 0) | (np.diff(time_s) > 0)])
    user, time_s, xy = user[fresh], time_s[fresh], xy[order][fresh]
    cuts = np.flatnonzero((np.diff(user) != 0) | (tracks.has_gaps & (np.diff(time_s) > max_gap_s))) + 1
    starts_s, pieces, samples = [np.empty(0)], [np.empty((0, slots, 2))], 0
    for times_s, points in zip(np.split(time_s, cuts), np.split(xy, cuts), strict=True):
        count = (int((times_s[-1] - times_s[0]) / slot_s + 1e-9) + 1) // slots
        samples += count * slots
        if samples > MAX_TRACE_SAMPLES:
            raise InputError(f"{tracks.places.source}: covers more slots than the limit of {MAX_TRACE_SAMPLES:,}")
        grid_s = times_s[0] + slot_s * np.arange(count * slots).reshape(count, slots)
        starts_s.append(grid_s[:, 0])
        pieces.append(np.stack([np.interp(grid_s, times_s, axis) for axis in points.T], axis=-1))
    return np.concatenate(pieces)[np.argsort(np.concatenate(starts_s), kind="stable")]
