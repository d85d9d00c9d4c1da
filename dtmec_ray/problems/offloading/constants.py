"""The physical constants that scenarios and instances share. Defaults are the `paper` scenario."""

from typing import Annotated, ClassVar

from pydantic import Field

from dtmec_ray.config.schema import Hertz, Joules, Metres, Number, Seconds, Section, Speed, Watts, quantity
from dtmec_ray.problems.offloading.channels import FREE_SPACE, AirChannel


class Hardware(Section):
    """Radios, CPUs and the UAV, as every problem has them."""

    bandwidth_hz: Hertz = Field(100e6, gt=0, description="Channel bandwidth B.")
    ref_gain: Annotated[float, quantity("gain")] = Field(1e-3, gt=0, description="Channel gain at 1 m.")
    ground_exponent: Number = Field(
        2.0, gt=0, le=10, description="User to device: the gain falls as distance to this power."
    )
    air_channel: AirChannel = Field(FREE_SPACE, description="To and from a UAV: a name, or [distance, loss] rows.")
    carrier_hz: Hertz = Field(2e9, gt=0, description="Carrier frequency, for the named terrains of air_channel.")
    noise_w: Watts = Field(1e-9, gt=0, description="Noise power.")
    miss_penalty_j: Joules = Field(100.0, ge=0, description="Added to the objective for each late or dropped task.")
    user_max_power_w: Watts = Field(1.0, gt=0, description="Cap on a user's transmit power.")
    user_max_cpu_hz: Hertz = Field(6e9, gt=0, description="Cap on a user's CPU frequency.")
    user_kappa: Number = Field(1e-28, gt=0, description="Switched capacitance of a user's CPU.")
    device_max_cpu_hz: Hertz = Field(8e9, gt=0, description="Cap on a device's CPU frequency.")
    device_kappa: Number = Field(5e-29, gt=0, description="Switched capacitance of a device's CPU.")
    uav_max_power_w: Watts = Field(2.0, gt=0, description="Cap on the UAV's transmit power.")
    uav_max_cpu_hz: Hertz = Field(10e9, gt=0, description="Cap on the UAV's CPU frequency.")
    uav_kappa: Number = Field(1e-26, gt=0, description="Switched capacitance of the UAV's CPU.")
    uav_altitude_m: Metres = Field(500.0, ge=0, description="Altitude H.")
    uav_speed_mps: Speed = Field(20.0, gt=0, description="Flight speed V.")


class Constants(Hardware):
    """The `constants` of an instance."""

    # The keys that an instance file must state. A default would silently apply our hardware to another scenario.
    stated: ClassVar[tuple[str, ...]]

    slot_s: Seconds = Field(gt=0, description="Length of a slot.")
