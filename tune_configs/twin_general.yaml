# Trains one policy over a range of scenarios; results/policies/twin_general comes from it.
format: 1
scenario:
  base: paper
  vary:
    users: {randint: [2, 13]}
    task_mbit: {uniform: [60, 150]}
    uav_fly_power_w: {loguniform: [0.01, 2]}
    uav_altitude_m: {uniform: [100, 600]}
    mean_speed_mps: {loguniform: [0.5, 20]}
    uav_kappa: {loguniform: [1e-29, 1e-26]}
schemes: [twin_general, lookahead, myopic, optimal]
seeds: [0, 1, 2]
evaluation: {validation_episodes: 20}
