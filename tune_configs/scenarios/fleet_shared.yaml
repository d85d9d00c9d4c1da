# The fleet with fading, split tasks, and each UAV's band and CPU shared among its tasks.
format: 1
base: fleet
fading: {air_k: 10, ground_k: 0}
sharing: equal
offloading: partial
uav_channels: 8
bandwidth_hz: 5 MHz
noise_w: 5e-13
uav_max_cpu_hz: 20 GHz
uav_max_power_w: 2.5
