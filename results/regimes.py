"""python results/regimes.py RUN: the gaps of a `twin_general` run's selected policies and of its rivals, by regime."""

import sys
from pathlib import Path

import pandas as pd

import dtmec_ray

USUAL_SCALE = {
    "bandwidth_hz": 1e6, "noise_w": 1e-13, "ref_gain": 1e-5, "task_mbit": 2, "task_cycles_per_bit": [500, 1000],
    "user_max_cpu_hz": 1e9, "user_max_power_w": 0.1, "user_kappa": 1e-27, "uav_kappa": 1e-28, "uav_altitude_m": 100,
    "area_m": [500, 500], "devices": [], "miss_penalty_j": 5,
}  # fmt: skip
WITHIN = {
    "`paper`": {},
    "75 Mbit": {"task_mbit": 75},
    "150 Mbit": {"task_mbit": 150},
    "2 users": {"users": 2},
    "flight at 1.1 W": {"uav_fly_power_w": 1.1},
    "flight at 0.011 W": {"uav_fly_power_w": 0.011},
    "100 m high": {"uav_altitude_m": 100},
    "100 m high, flight at 1.1 W": {"uav_altitude_m": 100, "uav_fly_power_w": 1.1},
    "users at 15 m/s": {"mean_speed_mps": 15},
    "the UAV's κ 1e-29": {"uav_kappa": 1e-29},
}
BEYOND = {
    "20 users, 40 slots": {"users": 20, "slots": 40},
    "12 by 8 hover points": {"hover_points": {"grid": [12, 8]}},
    "the field's usual scale": USUAL_SCALE,
    "100 m high, flight at 11 W": {"uav_altitude_m": 100, "uav_fly_power_w": 11},
    "`suburban` channel, noise 1e-12 W": {"air_channel": "suburban", "noise_w": 1e-12},
    "220 Mbit, penalty 10 J": {"task_mbit": 220, "miss_penalty_j": 10},
    "no devices, 3 km square, 1 user": {"devices": [], "area_m": [3000, 3000], "users": 1},
    "users at 40 m/s, 20 slots": {"mean_speed_mps": 40, "slots": 20},
}


def scores(policy, keys):
    return dtmec_ray.evaluate(policy, keys).mean()


def main(run):
    rows = pd.read_csv(run / "results.csv", usecols=["scheme", "selected", "policy"])
    learned = [
        run / folder for folder in rows[rows["selected"] & (rows["scheme"] == "twin_general")]["policy"].unique()
    ]
    print(
        "| regime | myopic | twin_ddqn | lookahead | twin_general | its worst seed | misses: lookahead, twin_general |"
    )
    for name, keys in (WITHIN | {f"* {name}": keys for name, keys in BEYOND.items()}).items():
        means = pd.DataFrame([scores(policy, keys) for policy in ("myopic", "twin_ddqn", "lookahead", *learned)])
        gap, misses = 100 * (means["objective_j"] / means["lower_bound_j"] - 1), means["misses"]
        cells = [f"{value:.2f}" for value in (*gap[:3], gap[3:].mean(), gap[3:].max())]
        print("|", " | ".join([name, *cells, f"{misses[2]:.2f}, {misses[3:].mean():.2f}"]), "|", flush=True)


main(Path(sys.argv[1]))
