"""What the paper's problem adds to the shared hardware."""

from typing import Annotated

from pydantic import Field

from dtmec_ray.config.schema import Joules, Number, Watts, quantity
from dtmec_ray.problems.offloading.constants import Constants, Hardware


class DitenHardware(Hardware):
    """Batteries, polling, and the UAV's power."""

    start_cpu_share: Number = Field(0.5, gt=0, le=1, description="Share of its cap at which `fixed` starts a CPU.")
    poll_bits: Annotated[float, quantity("bit")] = Field(
        0.0, ge=0, description="Bits that a user exchanges with each helper before a task; 0 with a twin."
    )
    user_budget_j: Joules | None = Field(None, ge=0, description="Each user's energy budget; null for none.")
    device_budget_j: Joules | None = Field(None, ge=0, description="Each device's energy budget; null for none.")
    uav_budget_j: Joules | None = Field(None, ge=0, description="The UAV's budget, idle hover included; null for none.")
    uav_fly_power_w: Watts = Field(0.11, ge=0, description="Power in flight.")
    uav_hover_power_w: Watts = Field(0.08, ge=0, description="Power while hovering.")

    @property
    def has_budgets(self) -> bool:
        """Whether any energy budget is set."""
        return (self.user_budget_j, self.device_budget_j, self.uav_budget_j) != (None, None, None)

    @property
    def twin_error_conflict(self) -> str:
        """Why these keys cannot be combined with `twin_error`; an empty string if they can."""
        keys = [key for key in ("user_budget_j", "device_budget_j", "uav_budget_j") if getattr(self, key) is not None]
        if self.poll_bits > 0:
            keys.append("poll_bits")
        return f"twin_error: cannot be combined with budgets or polling, and {keys[0]} is set" if keys else ""


class DitenConstants(DitenHardware, Constants):
    """The `constants` of an instance."""

    stated = (
        "bandwidth_hz", "ref_gain", "noise_w", "miss_penalty_j", "start_cpu_share", "poll_bits",
        "user_max_power_w", "user_max_cpu_hz", "user_kappa", "user_budget_j",
        "device_max_cpu_hz", "device_kappa", "device_budget_j",
        "uav_max_power_w", "uav_max_cpu_hz", "uav_kappa", "uav_budget_j",
        "uav_altitude_m", "uav_speed_mps", "uav_fly_power_w", "uav_hover_power_w", "slot_s",
    )  # fmt: skip
