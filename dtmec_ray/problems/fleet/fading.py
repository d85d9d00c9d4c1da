"""Small-scale fading of the users' links."""

from typing import Annotated

import numpy as np
from pydantic import Field

from dtmec_ray.arrays import Floats
from dtmec_ray.inputs.schema import Section, quantity

_RiceFactor = Annotated[float, Field(ge=0), quantity("gain")]


class Fading(Section):
    """Rice's factor K of the links to UAVs and to devices. 0 is Rayleigh fading, and null is none."""

    air_k: _RiceFactor | None = None
    ground_k: _RiceFactor | None = None

    def draw(self, slots: int, users: int, uavs: int, devices: int, rng: np.random.Generator) -> dict[str, Floats]:
        """The power gains `air` [N, M, U] and `device` [N, M, K]. Each has a random stream of its own."""
        air, ground = rng.spawn(2)
        return {
            "air": _rice_gains(self.air_k, (slots, users, uavs), air),
            "device": _rice_gains(self.ground_k, (slots, users, devices), ground),
        }


def _rice_gains(factor: float | None, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """|sqrt(K) + z|^2 / (K + 1), with z a standard complex normal. The mean is 1."""
    if factor is None:
        return np.ones(shape)
    scattered = rng.normal(scale=np.sqrt(0.5), size=(*shape, 2))
    gains: Floats = ((np.sqrt(factor) + scattered[..., 0]) ** 2 + scattered[..., 1] ** 2) / (factor + 1)
    return gains
