"""Whether tracks could be real movement. Every format is checked here, once it is in metres and seconds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.traces.tracks import Stretches, Tracks

_FASTEST_MPS = 120.0  # A high-speed train.
_SLOWEST_MPS = 0.1  # A tenth of walking speed.
_OUTLIER_SHARE = 0.02  # GPS receivers make errors, so this share of impossible steps is accepted.
_STILL_M = 0.1
_MANY_SAMPLES = 5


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
