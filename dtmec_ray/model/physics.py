"""Links and CPUs. Every function broadcasts over its array arguments."""

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.model.constants import Hardware

_LN2 = float(np.log(2))


def snr_per_watt(from_xy: Floats, to_xy: Floats, height_m: float, hardware: Hardware) -> Floats:
    """h / noise, with h = ref_gain / d^2 and the distance d at least 1 m. Positions are [..., 2]."""
    squared_m2 = (from_xy[..., 0] - to_xy[..., 0]) ** 2 + (from_xy[..., 1] - to_xy[..., 1]) ** 2 + height_m**2
    return hardware.ref_gain / hardware.noise_w / np.maximum(squared_m2, 1.0)


def send_time_s(bits: Floats | float, power_w: float, snr_per_w: Floats, bandwidth_hz: float) -> Floats:
    """D / R, with R = B log2(1 + p snr)."""
    return bits * _LN2 / bandwidth_hz / np.log1p(power_w * snr_per_w)


def send_power_w(bits: Floats, duration_s: Floats, snr_per_w: Floats, bandwidth_hz: float) -> Floats:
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
