"""Links and CPUs. Every function broadcasts over its array arguments."""

from collections.abc import Callable

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.offloading.constants import FREE_SPACE, TERRAINS, Hardware, Terrain

_LN2 = float(np.log(2))
_LN10 = float(np.log(10))
_LIGHT_MPS = 299_792_458.0


def ground_snr_per_w(from_xy: Floats, to_xy: Floats, hardware: Hardware) -> Floats:
    """h / noise, with h = ref_gain / d^exponent and the distance d at least 1 m. Positions are [..., 2]."""
    fading: Floats = np.maximum(_squared_m2(from_xy, to_xy), 1.0) ** (hardware.ground_exponent / 2)
    return hardware.ref_gain / hardware.noise_w / fading


def terrain_loss_db(across_m: Floats, height_m: float, carrier_hz: float, terrain: Terrain) -> Floats:
    """20 log10(4 pi f d / c) + p sight + (1 - p) blocked, at a horizontal distance.

    p = 1 / (1 + a exp(-b (elevation - a))) is the probability of a line of sight, with the elevation in degrees.
    """
    a, b, sight_db, blocked_db = terrain
    sight = 1 / (1 + a * np.exp(-b * (np.degrees(np.arctan2(height_m, across_m)) - a)))
    waves = np.maximum(across_m * across_m + height_m**2, 1.0) * (4 * np.pi * carrier_hz / _LIGHT_MPS) ** 2
    loss_db: Floats = 10 / _LN10 * np.log(waves) + blocked_db + sight * (sight_db - blocked_db)
    return loss_db


def air_snr_per_w(
    ground_xy: Floats, uav_xy: Floats, hardware: Hardware, over_terrain: Callable[..., Floats] = terrain_loss_db
) -> Floats:
    """h / noise between the ground and a UAV at its altitude. In free space h = ref_gain / d^2."""
    across_m2 = _squared_m2(ground_xy, uav_xy)
    if hardware.air_channel == FREE_SPACE:
        return hardware.ref_gain / hardware.noise_w / np.maximum(across_m2 + hardware.uav_altitude_m**2, 1.0)
    return np.exp(air_loss_db(np.sqrt(across_m2), hardware, over_terrain) * (-_LN10 / 10)) / hardware.noise_w


def air_loss_db(across_m: Floats, hardware: Hardware, over_terrain: Callable[..., Floats] = terrain_loss_db) -> Floats:
    """The loss at a horizontal distance, from a table or a terrain. `over_terrain` may be a compiled copy."""
    if isinstance(hardware.air_channel, str):
        return over_terrain(across_m, hardware.uav_altitude_m, hardware.carrier_hz, TERRAINS[hardware.air_channel])
    distances_m, losses_db = zip(*hardware.air_channel, strict=True)
    return np.asarray(np.interp(across_m, distances_m, losses_db))


def _squared_m2(from_xy: Floats, to_xy: Floats) -> Floats:
    return (from_xy[..., 0] - to_xy[..., 0]) ** 2 + (from_xy[..., 1] - to_xy[..., 1]) ** 2


def send_time_s(bits: Floats | float, power_w: float, snr_per_w: Floats, bandwidth_hz: float) -> Floats:
    """D / R, with R = B log2(1 + p snr)."""
    return bits * _LN2 / bandwidth_hz / np.log1p(power_w * snr_per_w)


def send_power_w(bits: Floats, duration_s: Floats, snr_per_w: Floats, bandwidth_hz: Floats | float) -> Floats:
    """The power that sends `bits` in exactly `duration_s`: (2^(D/Bt) - 1) / snr."""
    return np.expm1(bits * (_LN2 / bandwidth_hz) / duration_s) / snr_per_w


def send_energy_j(bits: Floats, duration_s: Floats, snr_per_w: Floats, bandwidth_hz: float) -> Floats:
    """Energy to send `bits` in exactly `duration_s`. Convex and falling in the duration."""
    return duration_s * send_power_w(bits, duration_s, snr_per_w, bandwidth_hz)


def send_saving_w(bits: Floats, duration_s: Floats, snr_per_w: Floats, bandwidth_hz: float) -> Floats:
    """Energy saved per extra second of sending: (e^x (x - 1) + 1) / snr, with x = D ln2 / Bt."""
    x = bits * (_LN2 / bandwidth_hz) / duration_s
    return (np.expm1(x) * (x - 1) + x) / snr_per_w


def compute_energy_j(cycles: Floats, duration_s: Floats, kappa: float) -> Floats:
    """kappa g^2 W at the real speed g = W / s. Convex and falling in the duration."""
    return kappa * cycles * (cycles / duration_s) ** 2


def compute_saving_w(cycles: Floats, duration_s: Floats, kappa: float) -> Floats:
    """Energy saved per extra second of computing: 2 kappa g^3."""
    speed_hz = cycles / duration_s
    return 2 * kappa * speed_hz * speed_hz * speed_hz
