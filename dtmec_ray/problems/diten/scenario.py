"""The scenario of the paper's problem."""

from typing import Self

from pydantic import Field, model_validator

from dtmec_ray.config.schema import Seconds, Whole
from dtmec_ray.problems.diten.instance import DitenConstants, DitenHardware, DitenInstance
from dtmec_ray.problems.offloading.scenario import PAPER_AREA_M, Scenario


class DitenScenario(Scenario, DitenHardware):
    """The defaults are the `paper` scenario."""

    instance_type = DitenInstance
    constants_type = DitenConstants
    default_area_m = PAPER_AREA_M
    foreign_keys = dict.fromkeys(
        ("uavs", "uav_channels", "latency_weight_w", "flight_weight", "rotor"), "needs problem: fleet"
    )

    turn_s: Seconds = Field(2.0, gt=0, description="Each user's turn in a slot.")
    slot_s: Seconds | None = Field(None, gt=0, description="Length of a slot; null means turn_s x users.")
    uav_start: Whole = Field(0, description="The hover point at which the UAV starts.")

    @model_validator(mode="after")
    def _no_conflict(self) -> Self:
        if self.twin_error and self.twin_error_conflict:
            raise ValueError(self.twin_error_conflict)
        return self

    def ignored_keys(self) -> dict[str, str]:
        return super().ignored_keys() | ({"turn_s": "beside `slot_s`"} if self.slot_s else {})

    @property
    def slot_length_s(self) -> float:
        return self.slot_s or self.turn_s * self.users

    @property
    def longest_deadline(self) -> tuple[float, str]:
        return self.slot_length_s / self.users, "a user's turn"

    @property
    def start(self) -> int:
        return self.uav_start
