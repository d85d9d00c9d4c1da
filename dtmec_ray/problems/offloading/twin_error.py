"""A twin that can be wrong: each CPU's hidden error, and what the twin believes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Count, Joules, Number, Section


class TwinError(Section):
    """A CPU really runs exp(e) times as fast as it is set, with e[n] = rho e[n-1] + sigma sqrt(1 - rho^2) z[n]."""

    first_fields = ("spread", "memory", "sync_slots", "sync_j")

    spread: Number = Field(0.1, ge=0, le=1)  # The standard deviation sigma.
    memory: Number = Field(0.98, ge=0, le=1)  # The correlation rho between slots.
    sync_slots: Count = 5  # The twin learns every e at the start of slots 0, S, 2S, ...
    sync_j: Joules = Field(0.1, ge=0)  # The energy of one synchronisation of one CPU.


@dataclass(frozen=True, eq=False)
class CpuErrors:
    """One episode's errors, by kind of CPU: [N, M] for users, [N, K] for devices and [N, U] for UAVs.

    The twin believes e ~ N(mean, std^2). Only finished plans, the audit and the lower bound may read `real`.
    """

    settings: TwinError
    mean: dict[str, Floats]
    std: Floats  # [N]
    real: dict[str, Floats]

    @classmethod
    def of(cls, settings: TwinError, real: dict[str, Floats]) -> "CpuErrors":
        """At an age of a slots, mean = rho^a x the synchronised value and std^2 = sigma^2 (1 - rho^2a)."""
        slot = np.arange(len(real["user"]))
        age = slot % settings.sync_slots
        kept = settings.memory**age
        mean = {cpu: kept[:, None] * error[slot - age] for cpu, error in real.items()}
        return cls(settings, mean, settings.spread * np.sqrt(1 - kept**2), real)

    @classmethod
    def draw(cls, settings: TwinError, slots: int, counts: dict[str, int], rng: np.random.Generator) -> "CpuErrors":
        real = {}
        for (cpu, count), stream in zip(counts.items(), rng.spawn(len(counts)), strict=True):
            unit = stream.standard_normal((slots, count))
            for slot in range(1, slots):
                unit[slot] = settings.memory * unit[slot - 1] + np.sqrt(1 - settings.memory**2) * unit[slot]
            real[cpu] = settings.spread * unit
        return cls.of(settings, real)

    @classmethod
    def beliefs(cls, rows: Sequence[tuple["CpuErrors", int]]) -> "CpuErrors":
        """The beliefs in these slots, one after another, without the real errors."""
        first = rows[0][0]
        mean = {cpu: np.array([errors.mean[cpu][slot] for errors, slot in rows]) for cpu in first.mean}
        return cls(first.settings, mean, np.array([errors.std[slot] for errors, slot in rows]), {})

    def known(self) -> "CpuErrors":
        """The errors as a perfect twin would know them."""
        return replace(self, mean=self.real, std=np.zeros_like(self.std))

    @property
    def sync_j(self) -> float:
        """The energy of all synchronisations in the episode."""
        return self.settings.sync_j * sum(mean[:: self.settings.sync_slots].size for mean in self.mean.values())
