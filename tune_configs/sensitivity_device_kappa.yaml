# How the three savings move with the devices' kappa, which the paper does not give.
format: 1
schemes: [paper_ddqn, paper_dqn, fixed_cpu, greedy]
seeds: [0, 1, 2]
sweep:
  scenario.device_kappa: [2.5e-29, 5e-29, 1e-28]
