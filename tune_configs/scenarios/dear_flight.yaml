# The paper's scenario with flight ten times as dear, so that a move pays back only over many slots.
format: 1
base: paper
uav_fly_power_w: 1.1
