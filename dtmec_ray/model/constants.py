"""The physical constants that scenarios and instances share. Defaults are the `paper` scenario."""

from typing import Annotated

from pydantic import Field

from dtmec_ray.inputs.schema import Hertz, Joules, Metres, Number, Seconds, Section, Speed, Watts, quantity


class Hardware(Section):
    """Radios, CPUs, batteries and the UAV."""

    bandwidth_hz: Hertz = Field(100e6, gt=0, description="Channel bandwidth B.")
    ref_gain: Annotated[float, quantity("gain")] = Field(1e-3, gt=0, description="Channel gain at 1 m.")
    noise_w: Watts = Field(1e-9, gt=0, description="Noise power.")
    miss_penalty_j: Joules = Field(100.0, ge=0, description="Added to the objective for each late or dropped task.")
    start_cpu_share: Number = Field(0.5, gt=0, le=1, description="Share of its cap at which `fixed` starts a CPU.")
    poll_bits: Annotated[float, quantity("bit")] = Field(
        0.0, ge=0, description="Exchanged with each helper before each task; 0 means that the twin knows their state."
    )
    user_max_power_w: Watts = Field(1.0, gt=0, description="Cap on a user's transmit power.")
    user_max_cpu_hz: Hertz = Field(6e9, gt=0, description="Cap on a user's CPU frequency.")
    user_kappa: Number = Field(1e-28, gt=0, description="Switched capacitance of a user's CPU.")
    user_budget_j: Joules | None = Field(None, ge=0, description="Each user's energy budget; null for none.")
    device_max_cpu_hz: Hertz = Field(8e9, gt=0, description="Cap on a device's CPU frequency.")
    device_kappa: Number = Field(5e-29, gt=0, description="Switched capacitance of a device's CPU.")
    device_budget_j: Joules | None = Field(None, ge=0, description="Each device's energy budget; null for none.")
    uav_max_power_w: Watts = Field(2.0, gt=0, description="Cap on the UAV's transmit power.")
    uav_max_cpu_hz: Hertz = Field(10e9, gt=0, description="Cap on the UAV's CPU frequency.")
    uav_kappa: Number = Field(1e-26, gt=0, description="Switched capacitance of the UAV's CPU.")
    uav_budget_j: Joules | None = Field(None, ge=0, description="The UAV's budget, idle hover included; null for none.")
    uav_altitude_m: Metres = Field(500.0, ge=0, description="Altitude H.")
    uav_speed_mps: Speed = Field(20.0, gt=0, description="Flight speed V.")
    uav_fly_power_w: Watts = Field(0.11, ge=0, description="Power in flight.")
    uav_hover_power_w: Watts = Field(0.08, ge=0, description="Power while hovering.")

    @property
    def has_budgets(self) -> bool:
        """Whether any energy budget is set."""
        return (self.user_budget_j, self.device_budget_j, self.uav_budget_j) != (None, None, None)


class Constants(Hardware):
    """The `constants` of an instance."""

    slot_s: Seconds = Field(gt=0, description="Length of a slot.")
